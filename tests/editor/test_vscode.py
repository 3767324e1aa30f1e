"""The VS Code extension as vsce packed it, away from the checkout's node_modules. .ci/run packs it."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

HERE = Path(__file__).parent
PACKED = HERE.parents[1] / "grammar" / "vscode" / "cosimla.vsix"

pytestmark = pytest.mark.skipif(not PACKED.is_file(), reason="needs `npm run package` in grammar/vscode")

# It notes its arguments and the first request, answers that, and waits for the client to leave.
SERVER = """
import json, pathlib, sys
length = int(sys.stdin.buffer.readline().split(b":")[1])
sys.stdin.buffer.readline()
request = json.loads(sys.stdin.buffer.read(length))
pathlib.Path(__file__).with_suffix(".json").write_text(json.dumps([sys.argv[1:], request["method"]]))
answer = json.dumps({"jsonrpc": "2.0", "id": request["id"], "result": {"capabilities": {}}})
print(f"Content-Length: {len(answer)}\\r\\n\\r\\n{answer}", end="", flush=True)
sys.stdin.read()
"""


@pytest.fixture(scope="module")
def extension(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unpacked")
    with zipfile.ZipFile(PACKED) as archive:
        archive.extractall(folder)
    return folder / "extension"


def activate(extension, command):
    return subprocess.check_output(["node", HERE / "activate.js", extension, command], text=True, timeout=120)


def test_it_has_the_files_that_it_names_and_none_of_its_tools(extension):
    manifest = json.loads((extension / "package.json").read_text(encoding="utf-8"))
    (language,), (grammar,) = manifest["contributes"]["languages"], manifest["contributes"]["grammars"]
    assert json.loads((extension / language["configuration"]).read_bytes())["comments"] == {"lineComment": "#"}
    assert json.loads((extension / grammar["path"]).read_bytes())["scopeName"] == grammar["scopeName"]
    assert [tool for tool in manifest["devDependencies"] if (extension / "node_modules" / tool).exists()] == []


def test_it_starts_the_server_and_speaks_to_it_over_stdio(extension, tmp_path):
    server = tmp_path / "cosimlac"
    server.write_text(f"#!{sys.executable}{SERVER}")
    server.chmod(0o755)
    assert activate(extension, server) == ""
    assert json.loads(server.with_suffix(".json").read_text()) == [["--lsp"], "initialize"]


def test_a_missing_command_names_the_setting(extension, tmp_path):
    assert "the setting cosimla.command" in activate(extension, tmp_path / "absent")
