"""The language server, `cosimlac --lsp`. It uses the front end alone, so it compiles nothing."""
