"""The nodes behind a Flower Grid, as the server sees them: who holds which clients, and who has answered."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from flwr.app import Message, MessageType
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid

from fl_opzo.core.arrays import Ints
from fl_opzo.core.messages import CALIBRATE, SCORE, Reply, Request, joined
from fl_opzo.core.names import in_order
from fl_opzo.core.records import MalformedError
from fl_opzo.errors import InputError, RunError, listing
from fl_opzo.flower.wire import Answer, Call, pack, unpack
from fl_opzo.settings.options import Settings
from fl_opzo.sites.opening import Brief

_GONE = (ErrorCode.NODE_UNAVAILABLE, ErrorCode.MESSAGE_UNAVAILABLE, ErrorCode.REPLY_MESSAGE_UNAVAILABLE)
_WAIT_FOR_NODES = 120.0
_DEPLOYED_TIMEOUT = 3600.0
_SIMULATED_TIMEOUT = 30 * 86400.0  # a simulated node that dies sends an error, so only slow ones are waited for


@dataclass
class _Post:
    """A site's place in the run. The node that holds it may change."""

    clients: tuple[str, ...]
    places: Ints  # of its clients among all
    fingerprint: dict[str, str] | None
    node: int
    silent: bool = False  # its node missed the last message


@dataclass(frozen=True)
class _Sent:
    post: _Post
    requests: dict[int, Request]  # by their index in the round


class Fleet:
    def __init__(self, grid: Grid, settings: Settings) -> None:
        self.grid, self._settings, self._brief = grid, settings, Brief.of(settings)
        self.clients: tuple[str, ...] = ()
        self.simulated = False
        self._posts: list[_Post] = []
        self._met: dict[int, Answer] = {}
        self._withheld = 0
        self._rejections: list[str] = []
        self._requests: Sequence[Request] = ()
        self._sent: dict[int, _Sent] = {}

    @property
    def timeout(self) -> float:
        return self._settings.round_timeout or (_SIMULATED_TIMEOUT if self.simulated else _DEPLOYED_TIMEOUT)

    @property
    def warnings(self) -> list[str]:
        found = []
        if self._withheld:
            found.append(f"{self._withheld} client(s) took no part: they have fewer rows than their node's min-rows.")
        if self._rejections:
            found.append(f"{len(self._rejections)} reply(s) were rejected. The first: {self._rejections[0]}.")
        return found

    def is_simulation(self) -> bool:
        self._roll_call(Call(None), ())
        return self.simulated

    def describe(self, expected: Sequence[str] = ()) -> list[Any]:
        """Meet the nodes, and wait for the `expected` clients among them. Returns the sites' descriptions."""
        self._met = self._roll_call(Call(self._brief, describe=True), expected)
        self._withheld = sum(answer.withheld for answer in self._met.values())
        holders = {node: answer for node, answer in self._met.items() if answer.clients}
        names = [name for answer in holders.values() for name in answer.clients]
        self.clients = tuple(in_order(set(names)))
        if not names:
            raise InputError("No node has a client to train. " + " ".join(self.warnings))
        if len(names) > len(self.clients):
            twice = [name for name, count in zip(*np.unique(names, return_counts=True), strict=True) if count > 1]
            raise InputError(
                f"Several nodes have a client named {listing(map(str, twice))}. Give each client its own name; "
                "without a client column, that is the file's name."
            )
        place = {name: index for index, name in enumerate(self.clients)}
        self._posts = [
            _Post(answer.clients, np.array([place[name] for name in answer.clients]), answer.fingerprint, node)
            for node, answer in holders.items()
        ]
        self._posts.sort(key=lambda post: post.places[0])
        return [holders[post.node].description for post in self._posts]

    @property
    def fingerprint(self) -> dict[str, str]:
        return {name: digest for post in self._posts for name, digest in (post.fingerprint or {}).items()}

    def messages(self, setup: Any, requests: Sequence[Request]) -> list[Message]:
        """One message for each node, with its clients' share of every request. New nodes are asked who they are."""
        online = set(self.grid.get_node_ids())
        self._requests, self._sent = requests, {}
        messages = [self._message(Call(self._brief), node, MessageType.QUERY) for node in online - self._met.keys()]
        kind = MessageType.EVALUATE if requests and requests[0].action == SCORE else MessageType.TRAIN
        for post in self._posts:
            self._fill(post, online)
            shares = {index: _share(request, post.places) for index, request in enumerate(requests)}
            shares = {index: share for index, share in shares.items() if len(share.clients)}
            if shares and post.node in online:
                self._sent[post.node] = _Sent(post, shares)
                call = Call(self._brief, setup=setup, requests=tuple(shares.values()))
                messages.append(self._message(call, post.node, kind))
        return messages

    def exchange(self, messages: Sequence[Message]) -> Iterable[Message]:
        return self.grid.send_and_receive(messages, timeout=self.timeout) if messages else []

    def replies(self, messages: Iterable[Message]) -> list[Reply]:
        """One reply for each request of the last `messages`, without the clients that were absent or rejected."""
        parts: list[list[Reply]] = [[] for _ in self._requests]
        for sent in self._sent.values():
            sent.post.silent = True
        for message in messages:
            node = message.metadata.src_node_id
            sent = self._sent.pop(node, None)
            answer = self._read(message, sent)
            if answer and sent:
                sent.post.silent = False
                for index, reply in zip(sent.requests, answer.replies, strict=True):
                    parts[index].append(replace(reply, clients=sent.post.places[reply.clients]))
            elif answer and node not in self._met:
                self._met[node] = answer
        return [
            joined(found or [request.take(slice(0, 0)).blank_reply()])
            for request, found in zip(self._requests, parts, strict=True)
        ]

    def require_quorum(self, requests: Sequence[Request], replies: Sequence[Reply]) -> None:
        for request, reply in zip(requests, replies, strict=True):
            needed = 1.0 if request.action == CALIBRATE else self._settings.quorum
            if len(reply.clients) < needed * len(request.clients):
                absent = listing(self.clients[m] for m in np.setdiff1d(request.clients, reply.clients))
                rejected = f" A reply was rejected: {self._rejections[-1]}." if self._rejections else ""
                raise RunError(
                    f"Too few replies: {len(reply.clients)} of {len(request.clients)} clients answered, and {absent} "
                    f"did not.{rejected} Bring their nodes back, or raise round-timeout (now {self.timeout:g} s)."
                )

    def ask(self, setup: Any, requests: Sequence[Request]) -> list[Reply]:
        """For calibration and scores, which should cover everyone: waits a while for nodes that are away."""
        deadline = time.monotonic() + min(self.timeout, _WAIT_FOR_NODES)
        while not self._all_present() and time.monotonic() < deadline:
            self.replies(self.exchange(self.messages(None, ())))
            time.sleep(1)
        replies = self.replies(self.exchange(self.messages(setup, requests)))
        self.require_quorum(requests, replies)
        return replies

    def _all_present(self) -> bool:
        online = set(self.grid.get_node_ids())
        return all(post.node in online for post in self._posts)

    def _fill(self, post: _Post, online: set[int]) -> None:
        """Hand a post whose node is gone or silent to a newer node with the same clients and files."""
        if post.silent or post.node not in online:
            for node, answer in self._met.items():
                if node in online and (answer.clients, answer.fingerprint) == (post.clients, post.fingerprint):
                    post.node = node

    def _message(self, call: Call, node: int, kind: str) -> Message:
        return Message(pack(call), dst_node_id=node, message_type=kind, ttl=max(self.timeout, 60.0))

    def _roll_call(self, call: Call, expected: Sequence[str]) -> dict[int, Answer]:
        answers: dict[int, Answer] = {}
        deadline, wanted = time.monotonic() + _WAIT_FOR_NODES, self._settings.nodes or 1
        while True:
            new = [
                self._message(call, node, MessageType.QUERY) for node in self.grid.get_node_ids() if node not in answers
            ]
            # Starting a node and reading its files isn't a round, so a short round-timeout doesn't hold here.
            limit = max(self._settings.round_timeout or _DEPLOYED_TIMEOUT, _WAIT_FOR_NODES)
            for message in self.grid.send_and_receive(new, timeout=limit) if new else ():
                if answer := self._read(message, None, joining=True):
                    answers[message.metadata.src_node_id] = answer
                    self.simulated = answer.simulated_nodes > 0
                    wanted = answer.simulated_nodes or wanted
            missing = in_order(set(expected).difference(*(answer.clients for answer in answers.values())))
            if len(answers) >= wanted and (not missing or self.simulated):
                return answers
            if time.monotonic() > deadline:
                lack = f"no node has {listing(missing)}" if missing else f"{len(answers)} of {wanted} node(s) answered"
                raise RunError(f"After {_WAIT_FOR_NODES:g} s, {lack}. Start the SuperNodes, then run again.")
            time.sleep(0.05 if self.simulated or not answers else 1)

    def _read(self, message: Message, sent: _Sent | None, *, joining: bool = False) -> Answer | None:
        """The node's answer; None if it is away, or its answer is rejected. A failure at the node ends the run."""
        who = f"the node of {listing(sent.post.clients)}" if sent else f"node {message.metadata.src_node_id}"
        essential = sent is not None or joining  # a latecomer can't end the run
        if message.has_error():
            if message.error.code in _GONE or not essential:
                return None
            lines = (message.error.reason or "no cause was given").strip().splitlines()
            raise RunError(f"Flower reports that {who} failed: {lines[0][:300]}")
        try:
            answer = unpack(message.content, Answer)
            if answer.error and essential:
                raise (InputError if answer.bad_input else RunError)(str(answer.error))
            _check(answer, sent)
        except MalformedError as error:
            self._rejections.append(f"from {who}, {error}")
            return None
        return answer


def _share(request: Request, places: Ints) -> Request:
    """The request's rows for the clients at `places`, renumbered as their node knows them."""
    _, rows, own = np.intersect1d(request.clients, places, assume_unique=True, return_indices=True)
    return request.take(rows, own)


def _check(answer: Answer, sent: _Sent | None) -> None:
    if not isinstance(answer.clients, tuple) or not all(isinstance(name, str) for name in answer.clients):
        raise MalformedError("its clients' names aren't text")
    if sent is None:
        return
    if answer.clients != sent.post.clients:
        raise MalformedError(f"it speaks for {listing(answer.clients)}")
    if answer.fingerprint != sent.post.fingerprint:
        raise MalformedError("its files have changed since the run began")
    if not isinstance(answer.replies, tuple) or len(answer.replies) != len(sent.requests):
        raise MalformedError("it answers other requests")
    for request, reply in zip(sent.requests.values(), answer.replies, strict=True):
        request.check_reply(reply, answer.clients)
