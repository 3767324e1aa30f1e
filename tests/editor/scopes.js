// Runs the TextMate grammar in VS Code's engine. Reads a JSON list of texts; prints [token, scope] pairs for each.

const fs = require("fs");
const path = require("path");

const folder = path.join(__dirname, "../../grammar/vscode");
const load = require("module").createRequire(path.join(folder, "package.json"));
const oniguruma = load("vscode-oniguruma");
const textmate = load("vscode-textmate");

function scopes(grammar, text) {
  let state = textmate.INITIAL;
  return text.split(/(?<=\n)/).flatMap((line) => {
    const { tokens, ruleStack } = grammar.tokenizeLine(line.replace(/\n$/, ""), state);
    state = ruleStack;
    const ends = [...tokens.slice(1).map((token) => token.startIndex), line.length];
    return tokens.map((token, i) => [line.slice(token.startIndex, ends[i]), token.scopes.at(-1)]);
  });
}

async function main() {
  await oniguruma.loadWASM(fs.readFileSync(load.resolve("vscode-oniguruma/release/onig.wasm")).buffer);
  const registry = new textmate.Registry({
    onigLib: Promise.resolve(oniguruma),
    loadGrammar: async () => load("./chain.tmLanguage.json"),
  });
  const grammar = await registry.loadGrammar("source.chain");
  console.log(JSON.stringify(JSON.parse(fs.readFileSync(0, "utf8")).map((text) => scopes(grammar, text))));
}

main();
