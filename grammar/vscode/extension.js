// Starts `cosimlac --lsp` when a .chain file is opened.

const vscode = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

exports.activate = async () => {
  const command = vscode.workspace.getConfiguration("cosimla").get("command");
  // With no `transport` the client uses stdio. Naming that transport would add `--stdio` to the arguments.
  const server = { command, args: ["--lsp"] };
  client = new LanguageClient("cosimla", "cosimla", server, { documentSelector: [{ language: "chain" }] });
  try {
    await client.start();
  } catch {
    vscode.window.showErrorMessage(
      `Cannot start "${command} --lsp". Install cosimla with its "editor" extra, ` +
        "and put the full path of cosimlac in the setting cosimla.command.",
    );
  }
};

exports.deactivate = () => (client?.isRunning() ? client.stop() : undefined);
