"""The nodes behind a Flower Grid, as the server sees them: who holds which clients, and who has answered."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from fl_opzo.arrays import Ints
from fl_opzo.errors import InputError, RunError, listing
from fl_opzo.flower.exchange import Configs, Exchange
from fl_opzo.flower.records import Delivery, FromNode, ToNode
from fl_opzo.problem.names import in_order
from fl_opzo.records import MalformedError, pack, unpack
from fl_opzo.settings.options import Settings
from fl_opzo.solvers.messages import Check, Glance, Reply, Request, Score, joined
from fl_opzo.tasks import TASKS, site_options
from fl_opzo.tasks.base import Roster

_WAIT_FOR_NODES = 120.0
_DEPLOYED_TIMEOUT = 3600.0
_SIMULATED_TIMEOUT = 30 * 86400.0  # a simulated node that dies sends an error, so only slow ones are waited for


@dataclass
class _Holder:
    """A site's place in the run. The node that holds it may change."""

    clients: tuple[str, ...]
    places: Ints  # of its clients among all
    fingerprint: dict[str, str]
    node: int
    unanswered: Message | None = None  # its last message, until a reply to that comes


@dataclass(frozen=True)
class _Sent:
    holder: _Holder
    requests: dict[int, Request]  # by their index in the round

    def check(self, answer: FromNode) -> None:
        if answer.clients != self.holder.clients:
            raise MalformedError(f"it speaks for {listing(answer.clients) or 'nobody'}")
        if answer.fingerprint != self.holder.fingerprint:
            raise MalformedError("its files have changed since the run began")
        if len(answer.replies) != len(self.requests):
            raise MalformedError("it answers other requests")
        for request, reply in zip(self.requests.values(), answer.replies, strict=True):
            request.check_reply(reply, answer.clients)


class Nodes:
    def __init__(self, grid: Grid, settings: Settings, configs: Configs, threads: int = 1) -> None:
        self.grid, self._settings, self._threads = grid, settings, threads
        self._order = ToNode(site_options(settings))  # what every message says
        self.clients: tuple[str, ...] = ()
        self.configs, self._exchange = configs, Exchange(grid, configs)
        self._holders: list[_Holder] = []
        self._met: dict[int, FromNode] = {}
        self._withheld = 0
        self._requests: Sequence[Request] = ()
        self._optional = False
        self._sent: dict[int, _Sent] = {}

    @property
    def simulated(self) -> bool:
        return self._exchange.simulated

    @property
    def timeout(self) -> float:
        return self._settings.round_timeout or (_SIMULATED_TIMEOUT if self.simulated else _DEPLOYED_TIMEOUT)

    @property
    def warnings(self) -> list[str]:
        found = []
        if self._withheld:
            found.append(f"{self._withheld} client(s) took no part: they have fewer rows than their node's min-rows.")
        if self._exchange.rejected:
            found.append(
                f"{self._exchange.rejected} reply(s) were rejected. The first: {self._exchange.first_rejection}."
            )
        return found

    @property
    def _fingerprint(self) -> dict[str, str]:
        """Sites may have different files of one name, which then share an entry."""
        digests: dict[str, set[str]] = {}
        for holder in self._holders:
            for name, digest in holder.fingerprint.items():
                digests.setdefault(name, set()).add(digest)
        return {name: "+".join(sorted(found)) for name, found in digests.items()}

    def is_simulation(self) -> bool:
        self._roll_call(ToNode(None), ())
        return self.simulated

    def meet(self, expected: Sequence[str] = ()) -> Roster:
        """Meet the nodes, and wait for the `expected` clients among them."""
        self._met = self._roll_call(replace(self._order, describe=True), expected)
        self._withheld = sum(answer.withheld for answer in self._met.values())
        serving = {node: answer for node, answer in self._met.items() if answer.clients}
        names = Counter(name for answer in serving.values() for name in answer.clients)
        self.clients = tuple(in_order(names))
        if not names:
            raise InputError(" ".join(["No node has a client to train.", *self.warnings]))
        if twice := [name for name in self.clients if names[name] > 1]:
            raise InputError(
                f"Several nodes have a client named {listing(twice)}. Give each client its own name; "
                "without a client column, that is the file's name."
            )
        place = {name: index for index, name in enumerate(self.clients)}
        self._holders = [
            _Holder(answer.clients, np.array([place[name] for name in answer.clients]), answer.fingerprint, node)
            for node, answer in serving.items()
        ]
        self._holders.sort(key=lambda holder: holder.places[0])
        task, *others = {answer.task for answer in serving.values()}
        if others:
            raise InputError("The nodes serve different kinds of input. Give all data, or a problem, or a task.")
        return Roster(
            task, self.clients, self._fingerprint, [_description(serving[holder.node]) for holder in self._holders]
        )

    def messages(self, setup: Any, requests: Sequence[Request], *, optional: bool = False) -> list[Message]:
        """One message for each node that is there, with its clients' share of every request.

        Nobody is waited for, and there is no quorum, if the requests are `optional`.
        """
        kind = MessageType.EVALUATE if isinstance(requests[0], Score) else MessageType.TRAIN
        self._requests, self._sent, messages, packed = requests, {}, [], pack(setup)
        self._optional = optional = optional or isinstance(requests[0], Glance)
        training = requests[0].is_round or all(isinstance(request, Check) for request in requests)
        needed = 0.0 if optional else self._settings.quorum if training else 1.0
        for holder in self._present([request.clients for request in requests], needed):
            shares = {index: _share(request, holder.places) for index, request in enumerate(requests)}
            if shares := {index: share for index, share in shares.items() if len(share.clients)}:
                self._sent[holder.node] = _Sent(holder, shares)
                order = replace(self._order, setup=packed, requests=tuple(shares.values()), threads=self._threads)
                ttl = _SIMULATED_TIMEOUT if self.simulated else self.timeout
                holder.unanswered = self._exchange.message(order, holder.node, kind, ttl)
                messages.append(holder.unanswered)
        return messages

    def exchange(self, messages: Iterable[Message], timeout: float | None = None) -> Iterable[Message]:
        return self._exchange.send(list(messages), timeout or self.timeout)

    def replies(self, messages: Iterable[Message]) -> list[Reply]:
        """One reply for each request of the last `messages`, without the clients that were absent or rejected."""
        parts: list[list[Reply]] = [[] for _ in self._requests]
        rejected = self._exchange.rejected
        for message in messages:
            if sent := self._sent.pop(message.metadata.src_node_id, None):
                answer = self._exchange.read(message, f"the node of {listing(sent.holder.clients)}", sent.check)
                if answer or self.simulated:
                    sent.holder.unanswered = None
                for index, reply in zip(sent.requests, answer.replies if answer else (), strict=False):
                    parts[index].append(replace(reply, clients=sent.holder.places[reply.clients]))
        replies = [
            joined(found or [request.take(slice(0, 0)).blank_reply()])
            for request, found in zip(self._requests, parts, strict=True)
        ]
        if not self._optional:
            self._require_quorum(replies, rejections=self._exchange.rejected > rejected)
        return replies

    def ask(self, setup: Any, requests: Sequence[Request]) -> list[Reply]:
        return self.replies(self.exchange(self.messages(setup, requests)))

    def deliver(self, packed: Callable[[Ints, FromNode], Delivery]) -> tuple[list[str], str]:
        """To the nodes that want their models. Returns the clients that didn't get theirs, and a node's failure."""
        waiting = [holder for holder in self._holders if self._met[holder.node].wants_models]
        if not waiting:
            return [], ""
        there = {holder.node for holder in self._present([holder.places for holder in waiting], 1.0)}
        holders, messages, failure = {holder.node: holder for holder in waiting}, [], ""
        for node in holders.keys() & there:
            order = replace(self._order, delivery=packed(holders[node].places, self._met[node]))
            messages.append(self._exchange.message(order, node, MessageType.QUERY, self.timeout))
        for reply in self.exchange(messages):
            if holder := holders.get(reply.metadata.src_node_id):
                try:
                    if self._exchange.read(reply, f"the node of {listing(holder.clients)}"):
                        del holders[holder.node]
                except (InputError, RunError) as error:
                    failure = failure or str(error)
        return in_order(name for holder in holders.values() for name in holder.clients), failure

    def _require_quorum(self, replies: Sequence[Reply], *, rejections: bool) -> None:
        for request, reply in zip(self._requests, replies, strict=True):
            needed = 1.0 if request.needs_everyone else self._settings.quorum
            if len(reply.clients) < needed * len(request.clients):
                absent = listing(self.clients[m] for m in np.setdiff1d(request.clients, reply.clients))
                remedy = f"Bring their nodes back, or raise round-timeout (now {self.timeout:g} s)."
                raise RunError(
                    f"Too few replies: {len(reply.clients)} of {len(request.clients)} clients answered, and {absent} "
                    f"did not. {f'A reply was rejected: {self._exchange.last_rejection}.' if rejections else remedy}"
                )

    def _present(self, groups: Sequence[Ints], needed: float) -> list[_Holder]:
        """The holders that can be asked. It waits a while for the `needed` share of each group of clients."""
        if self.simulated:
            return self._idle()
        deadline = time.monotonic() + min(self.timeout, _WAIT_FOR_NODES)
        while True:
            online = set(self.grid.get_node_ids())
            self._fill([holder for holder in self._holders if holder.unanswered or holder.node not in online], online)
            holders = [holder for holder in self._holders if holder.node in online]
            places = [place for holder in holders for place in holder.places]
            shares = (np.isin(clients, places).mean() for clients in groups if len(clients))
            if min(shares, default=1.0) >= needed or time.monotonic() > deadline:
                return holders
            time.sleep(min(1.0, self.timeout))

    def _idle(self) -> list[_Holder]:
        """Simulated nodes share processes, so further messages to a late one would hold up the others."""
        for holder in self._holders:
            if holder.unanswered and not holder.unanswered.metadata.message_id:  # a subclass or wrapper dropped it
                holder.unanswered = None
        late = {holder.unanswered.metadata.message_id: holder for holder in self._holders if holder.unanswered}
        for reply in self._exchange.collect(late, self.timeout):
            holder = late[reply.metadata.reply_to_message_id]
            # It is too late to be used, but a failure in it ends the run.
            self._exchange.read(reply, f"the node of {listing(holder.clients)}")
            holder.unanswered = None
        return [holder for holder in self._holders if not holder.unanswered]

    def _fill(self, vacant: Sequence[_Holder], online: set[int]) -> None:
        """Hand each holder whose node is gone or silent to the newest node with the same clients and files."""
        newcomers = online - self._met.keys() if vacant else ()
        self._met |= self._query(self._order, newcomers, self.timeout, essential=False)
        for holder in vacant:
            for node, answer in self._met.items():
                if node in online and (answer.clients, answer.fingerprint) == (holder.clients, holder.fingerprint):
                    holder.node = node

    def _roll_call(self, query: ToNode, expected: Sequence[str]) -> dict[int, FromNode]:
        answers: dict[int, FromNode] = {}
        deadline, wanted = time.monotonic() + _WAIT_FOR_NODES, self._settings.nodes or 1
        while True:
            last_try, new = time.monotonic() > deadline, set(self.grid.get_node_ids()) - answers.keys()
            # Starting a node and reading its files isn't a round, so a short round-timeout doesn't hold here.
            answers |= self._query(query, new, max(self.timeout, _WAIT_FOR_NODES), essential=True)
            if simulated := max((answer.simulated_nodes for answer in answers.values()), default=0):
                self._exchange.simulated, wanted = True, simulated
            names = {name for answer in answers.values() for name in answer.clients}
            missing = in_order(set(expected) - names)
            if len(answers) >= wanted and (not missing or self.simulated):
                return answers
            if last_try:
                lack = f"no node has {listing(missing)}" if missing else f"{len(answers)} of {wanted} node(s) answered"
                advice = self.warnings or ["Start the SuperNodes, then run again."]
                raise RunError(" ".join([f"After {_WAIT_FOR_NODES:g} s, {lack}.", *advice]))
            time.sleep(0.2)

    def _query(self, query: ToNode, nodes: Iterable[int], timeout: float, *, essential: bool) -> dict[int, FromNode]:
        messages = [self._exchange.message(query, node, MessageType.QUERY, timeout) for node in nodes]
        check, answers = _check_description if query.describe else None, {}
        for reply in self._exchange.send(messages, timeout):
            node = reply.metadata.src_node_id
            if answer := self._exchange.read(reply, f"node {node}", check, essential=essential):
                answers[node] = answer
        return answers


def _share(request: Request, places: Ints) -> Request:
    """The request's rows for the clients at `places`, renumbered as their node knows them."""
    _, rows, own = np.intersect1d(request.clients, places, assume_unique=True, return_indices=True)
    return request.take(rows, own)


def _check_description(answer: FromNode) -> None:
    if list(answer.clients) != in_order(answer.clients):
        raise MalformedError("its clients are out of order")
    if answer.clients and _description(answer).clients != answer.clients:
        raise MalformedError("it describes other clients")


def _description(answer: FromNode) -> Any:
    if answer.task not in TASKS:
        raise MalformedError(f"it serves an unknown task, {answer.task!r}")
    return unpack(TASKS[answer.task].load().Description, answer.description)
