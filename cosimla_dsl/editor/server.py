"""The handlers of the Language Server Protocol's messages."""

import asyncio
import contextlib
import gc
import signal
import sys
from pathlib import PurePosixPath
from urllib.parse import unquote, urlsplit

from lsprotocol import types
from pygls.capabilities import get_capability
from pygls.lsp.server import LanguageServer

from cosimla_dsl import __version__
from cosimla_dsl.editor import hover, outline
from cosimla_dsl.editor.buffer import Buffer
from cosimla_dsl.editor.completion import completions
from cosimla_dsl.editor.diagnostics import diagnostics
from cosimla_dsl.errors import Source, Span
from cosimla_dsl.languages.review import review

# Seconds from a change to its check. It need only be long enough to read the next change, if one is waiting, so that
# a large file is not checked once for each key that was pressed during the last check.
_DEBOUNCE_SECONDS = 0.01


class Server(LanguageServer):
    """The language server, with the latest version of each open file by its URI."""

    def __init__(self) -> None:
        # Whole texts are sent: a model is small, and pygls misplaces edits that come after a form feed or U+2028.
        super().__init__("cosimla", __version__, text_document_sync_kind=types.TextDocumentSyncKind.Full)
        self.buffers: dict[str, Buffer] = {}
        self.is_shut_down = False

    def take(self, uri: str, version: int) -> None:
        """Keep the text that pygls has just stored, and schedule its check. A newer text cancels that check."""
        name = PurePosixPath(unquote(urlsplit(uri).path)).name or "model"
        text = self.workspace.get_text_document(uri).source
        self.buffers[uri] = Buffer(name, text, version, self.workspace.position_codec)
        asyncio.get_running_loop().call_later(_DEBOUNCE_SECONDS, self._publish, uri, self.buffers[uri])

    def _publish(self, uri: str, buffer: Buffer) -> None:
        if self.buffers.get(uri) is buffer and not self.is_shut_down:
            found = types.PublishDiagnosticsParams(uri, diagnostics(buffer), buffer.version)
            self.text_document_publish_diagnostics(found)

    def with_names(self, document: types.TextDocumentIdentifier) -> Buffer | None:
        """Return the document's buffer, if it is one whose names can be looked up."""
        buffer = self.buffers.get(document.uri)
        return buffer if buffer and buffer.has_names else None

    def word_at(self, params: types.HoverParams | types.DefinitionParams) -> tuple[Buffer, Span] | None:
        buffer = self.with_names(params.text_document)
        word = buffer.word_at(buffer.positions.offset(params.position)) if buffer else None
        return (buffer, word) if buffer and word else None


def serve() -> bool:
    """Answer until the editor goes away. Return whether it had asked for a shutdown first."""
    server = Server()
    server.feature(types.TEXT_DOCUMENT_DID_OPEN)(_changed)
    server.feature(types.TEXT_DOCUMENT_DID_CHANGE)(_changed)
    server.feature(types.TEXT_DOCUMENT_DID_CLOSE)(_closed)
    server.feature(types.TEXT_DOCUMENT_HOVER)(_hover)
    server.feature(types.TEXT_DOCUMENT_DEFINITION)(_definition)
    server.feature(types.TEXT_DOCUMENT_COMPLETION, types.CompletionOptions(trigger_characters=["~"]))(_completion)
    server.feature(types.TEXT_DOCUMENT_DOCUMENT_SYMBOL)(_outline)
    server.feature(types.SHUTDOWN)(_shutdown)
    _warm_up()
    # After a KeyboardInterrupt, pygls would wait for one more line of input.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # pygls closes the stream that it writes to, so it gets one of its own. Anything printed goes to standard error.
    with open(sys.stdout.fileno(), "wb", closefd=False) as channel, contextlib.redirect_stdout(sys.stderr):
        server.start_io(stdout=channel)
    return server.is_shut_down


def _warm_up() -> None:
    """Load the grammar, and exempt the protocol's classes from garbage collection, so neither delays an answer."""
    review(Source("model", "ctmc"))
    gc.freeze()


# pygls passes the server to a handler whose first argument is called `ls`.
def _changed(ls: Server, params: types.DidOpenTextDocumentParams | types.DidChangeTextDocumentParams) -> None:
    ls.take(params.text_document.uri, params.text_document.version)


def _closed(ls: Server, params: types.DidCloseTextDocumentParams) -> None:
    ls.buffers.pop(params.text_document.uri, None)
    ls.text_document_publish_diagnostics(types.PublishDiagnosticsParams(params.text_document.uri, []))


def _hover(ls: Server, params: types.HoverParams) -> types.Hover | None:
    if not (found := ls.word_at(params)) or not (text := hover.explain(*found)):
        return None
    buffer, word = found
    return types.Hover(types.MarkupContent(types.MarkupKind.Markdown, text), buffer.positions.range(word))


def _definition(ls: Server, params: types.DefinitionParams) -> types.Location | None:
    if not (found := ls.word_at(params)):
        return None
    buffer, word = found
    symbol = buffer.symbol_at(word)
    return types.Location(params.text_document.uri, buffer.positions.range(symbol.place)) if symbol else None


def _completion(ls: Server, params: types.CompletionParams) -> list[types.CompletionItem]:
    buffer = ls.with_names(params.text_document)
    return completions(buffer, buffer.positions.offset(params.position)) if buffer else []


def _outline(
    ls: Server, params: types.DocumentSymbolParams
) -> list[types.DocumentSymbol] | list[types.SymbolInformation] | None:
    if not (buffer := ls.with_names(params.text_document)):
        return None
    if get_capability(ls.client_capabilities, "text_document.document_symbol.hierarchical_document_symbol_support"):
        return outline.outline(buffer)
    return outline.flat_outline(buffer, params.text_document.uri)


def _shutdown(ls: Server, params: None) -> None:
    ls.is_shut_down = True
