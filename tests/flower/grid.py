"""A Flower Grid within this process, whose nodes can leave, stay silent and answer wrongly."""

import itertools
import random
from collections import Counter

from flwr.app import Context, Error, Message, RecordDict
from flwr.common.constant import ErrorCode
from flwr.supercore.task_identity import TaskIdentity

from fl_opzo.flower import client_app
from fl_opzo.flower.records import from_records, to_records
from fl_opzo.runs.wire import FromNode, ToNode
from fl_opzo.solvers.messages import Solve
from server.app import app

_ids = itertools.count(1000)
SILENCE, GONE, CRASH = "silence", Error(ErrorCode.NODE_UNAVAILABLE), Error(ErrorCode.CLIENT_APP_CRASHED, "signal 11")


class FakeGrid:
    """`meddle(node config, round, answer)` gives what a training reply becomes: a FromNode, an Error or SILENCE."""

    def __init__(self, configs, load=None, *, meddle=None, order=0, run_config=None, app=None, **hooks):
        TaskIdentity.task_id, TaskIdentity.node_id = 1, 1
        TaskIdentity.run_id = self._run = next(_ids)
        self._app, self._meddle, self._random = app or client_app(load, **hooks), meddle, random.Random(order)
        self._run_config = run_config or {}
        self.nodes, self._replies, self.kinds, self.calls = {}, {}, Counter(), []
        for config in configs:
            self.join(config)

    def join(self, config):
        self.nodes[self._random.getrandbits(62)] = config

    def leave(self, config):
        self.nodes = {node: own for node, own in self.nodes.items() if own != config}

    def get_node_ids(self):
        return list(self.nodes)

    def push_messages(self, messages):
        ids = []
        for message in messages:
            ids.append(str(next(_ids)))
            message.metadata.__dict__["_message_id"] = ids[-1]
            self.kinds[message.metadata.message_type] += 1
            self._replies[ids[-1]] = self._reply(message)
        return ids

    def pull_messages(self, message_ids):
        replies = [reply for one in message_ids if (reply := self._replies.pop(one, None))]
        return self._random.sample(replies, len(replies))

    def send_and_receive(self, messages, *, timeout=None):
        return self.pull_messages(self.push_messages(messages))

    def _reply(self, message):
        node, call = message.metadata.dst_node_id, from_records(message.content, ToNode)
        self.calls.append(call)
        if node not in self.nodes:
            return Message(GONE, reply_to=message)
        config = self.nodes[node]
        reply = self._app(message, Context(self._run, node, config, RecordDict(), self._run_config))
        if not self._meddle or not call.requests or not isinstance(call.requests[0], Solve):
            return reply
        changed = self._meddle(config, call.requests[0].round, from_records(reply.content, FromNode))
        if changed is SILENCE:
            return None
        return Message(to_records(changed) if isinstance(changed, FromNode) else changed, reply_to=message)


def serve(grid, run_config):
    """Run the project's own ServerApp."""
    app(grid, Context(1, 1, {}, RecordDict(), run_config))
