// Activates the unpacked extension in argv[2], with argv[3] as its setting cosimla.command, and prints its messages.
// The language client is the real one. VS Code is not here, so its API is a mock that accepts any call.

const Module = require("module");

const anything = (known = {}) =>
  new Proxy(function () {}, {
    get: (target, key) => (key in known ? known[key] : key === "prototype" ? target.prototype : part(key)),
    apply: () => anything(),
    construct: () => anything(),
  });
const part = (key) => (key === "then" || typeof key === "symbol" ? undefined : anything());

const [, , folder, command] = process.argv;
const settings = { get: (name, otherwise) => (name === "command" ? command : otherwise) };
const vscode = anything({
  version: "1.82.0",
  env: { appName: "mock", language: "en" },
  workspace: anything({ getConfiguration: () => settings, workspaceFolders: undefined, textDocuments: [] }),
  window: anything({
    showErrorMessage: async (message) => console.log(message),
    tabGroups: anything({ all: [] }),
  }),
});

const load = Module._load;
Module._load = (name, ...rest) => (name === "vscode" ? vscode : load(name, ...rest));

require(folder).activate().then(() => process.exit());
