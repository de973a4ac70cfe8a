"""The nodes behind a Flower Grid, as the server sees them: who holds which clients, and who has answered."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from fl_opzo.arrays import Ints
from fl_opzo.errors import InputError, RunError, listing
from fl_opzo.flower.exchange import Configs, Exchange, Failure
from fl_opzo.flower.metrics import OwnMetrics
from fl_opzo.methods.route import MODULES
from fl_opzo.problem.names import in_order
from fl_opzo.records import MalformedError, pack, unpack
from fl_opzo.runs import wire
from fl_opzo.runs.wire import Delivery, FromNode, ToNode
from fl_opzo.settings.options import Settings
from fl_opzo.solvers.messages import Check, Glance, Reply, Request, Score, SolverRequest, joined
from fl_opzo.tasks import TASKS, site_options
from fl_opzo.tasks.base import Roster, first_clients

_WAIT_FOR_NODES = 120.0
_MOST_TOLD = 5  # nodes that failed
_FOR_A_QUORUM = 30  # clients
_DELIVERIES = 64  # at once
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

    @property
    def name(self) -> str:
        return f"the node of {listing(self.clients)}"


@dataclass(frozen=True)
class _Sent:
    holder: _Holder
    requests: dict[int, Request]  # by their index in the round

    def check(self, answer: FromNode) -> None:
        if answer.clients != wire.asked(self.holder.clients, list(self.requests.values())):
            raise MalformedError(f"it speaks for {listing(answer.clients) or 'nobody'}")
        if answer.fingerprint != wire.short(self.holder.fingerprint):
            raise MalformedError("its files have changed since the run began")
        if len(answer.replies) != len(self.requests):
            raise MalformedError("it answers other requests")
        for request, reply in zip(self.requests.values(), answer.replies, strict=True):
            request.check_reply(reply, answer.clients)


class Nodes:
    def __init__(
        self, grid: Grid, settings: Settings, configs: Configs, threads: int = 1, *, own: bool = False
    ) -> None:
        """`own` nodes are this process's workers. Their failure ends the run, as it would on the local engine."""
        self.grid, self._settings, self._threads, self._own = grid, settings, threads, own
        self._strict = own or bool(settings.epsilon)  # a private site's refusal must be told too
        sample = () if settings.in_cohorts and not own else None
        self._order = ToNode(site_options(settings), sample=sample)  # what every message says
        self.metrics = {MessageType.TRAIN: OwnMetrics(), MessageType.EVALUATE: OwnMetrics()}
        self.clients: tuple[str, ...] = ()
        self.configs, self._exchange = configs, Exchange(grid, configs)
        self._holders: list[_Holder] = []
        self._holder_of = self._place_of = np.zeros(0, np.int64)  # for each client: its holder, and its place there
        self._met: dict[int, FromNode] = {}
        self._withheld = 0
        self._answered = [True] * _FOR_A_QUORUM  # the latest clients that were drawn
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
        counts = Counter(failure.who for failure in self._exchange.failures)
        firsts = {failure.who: failure for failure in reversed(self._exchange.failures)}
        for who in list(counts)[:_MOST_TOLD]:
            when = f"in round {firsts[who].round}" if firsts[who].round else "before the first round"
            found.append(f"The run went on without {who}: {counts[who]} failure(s), first {when}. {firsts[who].error}")
        if len(counts) > _MOST_TOLD:
            found.append(f"{len(counts) - _MOST_TOLD:,} more nodes failed.")
        return found

    def bytes_sent(self) -> int:
        """Of all messages and replies since the last call, as Flower counts them."""
        sent, self._exchange.sent = self._exchange.sent, 0
        return sent

    def is_simulation(self) -> bool:
        self._roll_call(ToNode(None), ())
        return self.simulated

    def meet(self, expected: Sequence[str] = ()) -> Roster:
        """Meet the nodes, and wait for the `expected` clients among them."""
        self._met = self._roll_call(replace(self._order, describe=not self._own), expected)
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
        self._holder_of, self._place_of = np.zeros((2, len(self.clients)), np.int64)
        for index, holder in enumerate(self._holders):
            self._holder_of[holder.places], self._place_of[holder.places] = index, range(len(holder.places))
        task, *others = {answer.task for answer in serving.values()}
        if others:
            raise InputError("The nodes serve different kinds of input. Give all data, or a problem, or a task.")
        answers = [] if self._own else [serving[holder.node] for holder in self._holders]
        if task == MODULES and self._order.sample is not None:
            answers = self._first_described()
        return Roster(task, self.clients, _fingerprint(answers), [_description(answer) for answer in answers])

    def messages(self, setup: Any, requests: Sequence[Request], *, optional: bool = False) -> list[Message]:
        """One message for each node that is there, with its clients' share of every request.

        Nobody is waited for, and there is no quorum, if the requests are `optional`.
        """
        kind = MessageType.EVALUATE if isinstance(requests[0], Score) else MessageType.TRAIN
        self._requests, self._sent, messages, packed = requests, {}, [], pack(setup)
        self._optional = optional = optional or isinstance(requests[0], Glance)
        training = requests[0].is_round or all(isinstance(request, Check) for request in requests)
        needed = 0.0 if optional else self._settings.quorum if training else 1.0
        groups = [request.clients for request in requests]
        there = {holder.node for holder in self._present(groups, needed)}
        for number in np.unique(self._holder_of[np.concatenate(groups)]).tolist():
            holder = self._holders[number]
            shares = {index: self._share(one, number) for index, one in enumerate(requests) if holder.node in there}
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
        rejected, failed = self._exchange.rejected, len(self._exchange.failures)
        essential = self._strict or any(request.needs_everyone for request in self._requests)
        for message in messages:
            if sent := self._sent.pop(message.metadata.src_node_id, None):
                answer = self._exchange.read(message, sent.holder.name, sent.check, essential=essential)
                if answer and (self._requests[0].is_round or isinstance(self._requests[0], Score)):
                    self.metrics[MessageType.TRAIN if self._requests[0].is_round else MessageType.EVALUATE].add(message)
                if answer or self.simulated:
                    sent.holder.unanswered = None
                for index, reply in zip(sent.requests, answer.replies if answer else (), strict=False):
                    parts[index].append(sent.requests[index].received(reply, sent.holder.places[reply.clients]))
        replies = [
            joined(found or [request.take(slice(0, 0)).blank_reply()])
            for request, found in zip(self._requests, parts, strict=True)
        ]
        if not self._optional:
            self._require_quorum(
                replies, self._exchange.failures[failed:], rejections=self._exchange.rejected > rejected
            )
        return replies

    def ask(self, setup: Any, requests: Sequence[Request]) -> list[Reply]:
        return self.replies(self.exchange(self.messages(setup, requests)))

    def deliver(self, packed: Callable[[Ints, FromNode], Delivery]) -> tuple[list[str], str]:
        """To the nodes that want their models. Returns the clients that didn't get theirs, and a node's failure."""
        waiting = [holder for holder in self._holders if self._met[holder.node].wants_models]
        if not waiting:
            return [], ""
        there = {holder.node for holder in self._present([holder.places for holder in waiting], 1.0)}
        holders, failure = {holder.node: holder for holder in waiting}, ""
        reached = [node for node in holders if node in there]
        for first in range(0, len(reached), _DELIVERIES):
            orders = {
                node: replace(self._order, delivery=packed(holders[node].places, self._met[node]))
                for node in reached[first : first + _DELIVERIES]
            }
            for reply in self.exchange(self._queries(orders, self.timeout)):
                if holder := holders.get(reply.metadata.src_node_id):
                    try:
                        if self._exchange.read(reply, holder.name):
                            del holders[holder.node]
                    except (InputError, RunError) as error:
                        failure = failure or str(error)
        return in_order(name for holder in holders.values() for name in holder.clients), failure

    def _require_quorum(self, replies: Sequence[Reply], failures: Sequence[Failure], *, rejections: bool) -> None:
        """A small cohort's says little, so there it holds for the last few cohorts together."""
        for request, reply in zip(self._requests, replies, strict=True):
            needed = 1.0 if request.needs_everyone else self._settings.quorum
            answered = np.isin(request.clients, reply.clients).tolist()
            if self._settings.fraction < 1 and needed < 1 and isinstance(request, SolverRequest):
                self._answered = answered = (self._answered + answered)[-max(_FOR_A_QUORUM, len(answered)) :]
            if sum(answered) < needed * len(answered):
                if failures:
                    error = failures[0].error
                    raise type(error)(f"{error} Too few others answered for the quorum.") if any(answered) else error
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
            self._exchange.read(reply, holder.name, essential=self._strict)  # only a failure in it still counts
            holder.unanswered = None
        return [holder for holder in self._holders if not holder.unanswered]

    def _fill(self, vacant: Sequence[_Holder], online: set[int]) -> None:
        """Hand each holder whose node is gone or silent to the newest node with the same clients and files."""
        newcomers = online - self._met.keys() if vacant else ()
        self._met |= self._query(dict.fromkeys(newcomers, self._order), self.timeout, essential=False)
        for holder in vacant:
            for node, answer in self._met.items():
                if node in online and (answer.clients, answer.fingerprint) == (holder.clients, holder.fingerprint):
                    holder.node = node

    def _roll_call(self, query: ToNode, expected: Sequence[str]) -> dict[int, FromNode]:
        """A node that fails is left out, unless its input is bad, or the run can't do without it."""
        answers, failed = dict[int, FromNode](), dict[int, Failure]()
        deadline, wanted = time.monotonic() + _WAIT_FOR_NODES, self._settings.nodes or 1
        essential = bool(self._strict or expected or self._settings.nodes)
        while True:
            last_try, new = time.monotonic() > deadline, set(self.grid.get_node_ids()) - answers.keys() - failed.keys()
            answers |= self._query(dict.fromkeys(new, query), self._time_to_start, essential=essential)
            by_name = {failure.who: failure for failure in self._exchange.failures}
            failed |= {node: by_name[f"node {node}"] for node in new - answers.keys() if f"node {node}" in by_name}
            if simulated := max((answer.simulated_nodes for answer in answers.values()), default=0):
                self._exchange.simulated, wanted = True, simulated
            complete, too_few = (
                len(answers) + len(failed) >= wanted,
                len(answers) < self._settings.quorum * (len(answers) + len(failed)),
            )
            for failure in failed.values():
                if isinstance(failure.error, InputError) or (complete and too_few):
                    raise failure.error
            missing = in_order(set(expected).difference(*(answer.clients for answer in answers.values())))
            if complete and (not missing or self.simulated):
                return answers
            if last_try:
                lack = f"no node has {listing(missing)}" if missing else f"{len(answers)} of {wanted} node(s) answered"
                advice = self.warnings or ["Start the SuperNodes, then run again."]
                raise RunError(" ".join([f"After {_WAIT_FOR_NODES:g} s, {lack}.", *advice]))
            time.sleep(0.2)

    @property
    def _time_to_start(self) -> float:
        """Starting a node and reading its files isn't a round, so a short round-timeout doesn't hold for that."""
        return max(self.timeout, _WAIT_FOR_NODES)

    def _first_described(self) -> list[FromNode]:
        """Where clients take turns, the nodes have only named theirs. Those with the first ones now describe them."""
        samples: dict[int, list[str]] = {}
        for m in first_clients(len(self.clients), self._settings).tolist():
            samples.setdefault(self._holders[self._holder_of[m]].node, []).append(self.clients[m])
        orders = {node: replace(self._order, describe=True, sample=tuple(names)) for node, names in samples.items()}
        answers = self._query(orders, self._time_to_start, essential=False)
        for failure in self._exchange.failures:
            if isinstance(failure.error, InputError):
                raise failure.error
        if not answers:
            raise RunError(" ".join(["No node described its model.", *self.warnings]))
        return [answers[node] for node in samples if node in answers]

    def _query(self, orders: Mapping[int, ToNode], timeout: float, *, essential: bool) -> dict[int, FromNode]:
        answers = {}
        for reply in self._exchange.send(self._queries(orders, timeout), timeout):
            node = reply.metadata.src_node_id
            check = partial(_check_description, orders[node]) if orders[node].describe else None
            if answer := self._exchange.read(reply, f"node {node}", check, essential=essential):
                answers[node] = answer
        return answers

    def _queries(self, orders: Mapping[int, ToNode], timeout: float) -> list[Message]:
        return [self._exchange.message(order, node, MessageType.QUERY, timeout) for node, order in orders.items()]

    def _share(self, request: Request, holder: int) -> Request:
        """The request's rows for that holder's clients, renumbered as their node knows them."""
        rows = np.flatnonzero(self._holder_of[request.clients] == holder)
        return request.take(rows, self._place_of[request.clients[rows]])


def _fingerprint(answers: Iterable[FromNode]) -> dict[str, str]:
    """Sites may have different files of one name, which then share an entry."""
    digests: dict[str, set[str]] = {}
    for answer in answers:
        for name, digest in answer.fingerprint.items():
            digests.setdefault(name, set()).add(digest)
    return {name: "+".join(sorted(found)) for name, found in digests.items()}


def _check_description(order: ToNode, answer: FromNode) -> None:
    if list(answer.clients) != in_order(answer.clients):
        raise MalformedError("its clients are out of order")
    described = order.sample if answer.task == MODULES and order.sample is not None else answer.clients
    if described and _description(answer).clients != described:
        raise MalformedError("it describes other clients")


def _description(answer: FromNode) -> Any:
    if answer.task not in TASKS:
        raise MalformedError(f"it serves an unknown task, {answer.task!r}")
    return unpack(TASKS[answer.task].load().Description, answer.description)
