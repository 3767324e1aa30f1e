"""An editor, as far as the tests and the benchmark need one: the real command, and JSON-RPC on its pipes."""

import json
import subprocess
import sys
from itertools import count


class Client:
    def __init__(self, capabilities=None, python=(), **popen):
        command = [sys.executable, *python, "-m", "cosimla_dsl", "--lsp", "--stdio"]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **popen)
        self._numbers = count(1)
        self._open = set()
        self.uri = None
        started = self.request("initialize", processId=None, rootUri=None, capabilities=capabilities or {})
        self.capabilities = started["capabilities"]
        self.notify("initialized")

    def notify(self, method, **params):
        self._send({"method": method, "params": params})

    def request(self, method, **params):
        number = next(self._numbers)
        self._send({"id": number, "method": method} | ({"params": params} if params else {}))
        while (message := self.receive()).get("id") != number:
            pass
        assert "error" not in message, message
        return message["result"]

    def receive(self):
        """The next message. Anything else on standard output fails here."""
        name, length = self.process.stdout.readline().split(b": ")
        assert name == b"Content-Length"
        while self.process.stdout.readline().strip():
            pass
        message = json.loads(self.process.stdout.read(int(length)))
        assert message.get("method") != "window/showMessage", message
        return message

    def send_text(self, text, uri="file:///my%20models/m.chain"):
        self.uri, version = uri, next(self._numbers)
        document = {"uri": uri, "version": version}
        if uri in self._open:
            self.notify("textDocument/didChange", textDocument=document, contentChanges=[{"text": text}])
        else:
            self.notify("textDocument/didOpen", textDocument=document | {"languageId": "chain", "text": text})
            self._open.add(uri)
        return version

    def type(self, text, **where):
        """Replace the file's text, and return its diagnostics."""
        version = self.send_text(text, **where)
        while (published := self.receive()["params"]).get("version") != version:
            pass
        return published["diagnostics"]

    def ask(self, what, line=0, character=0):
        position = {} if what == "documentSymbol" else {"position": {"line": line, "character": character}}
        return self.request(f"textDocument/{what}", textDocument={"uri": self.uri}, **position)

    def leave(self, politely=True):
        """Return the exit status."""
        if politely:
            self.request("shutdown")
        self._send({"method": "exit"})
        rest, _ = self.process.communicate(timeout=60)
        assert not rest
        return self.process.returncode

    def _send(self, message):
        body = json.dumps({"jsonrpc": "2.0", **message}).encode()
        self.process.stdin.write(b"Content-Length: %d\r\n\r\n%s" % (len(body), body))
        self.process.stdin.flush()
