
// The frame: signing in, the store's tasks, the three views, and the page's events.

const MOST_CLASSES_SHOWN = 500;
const FEW_CLASSES = 40;

let view = "try";

function showTrouble(message) {
  byId("trouble").textContent = message;
  byId("trouble").hidden = !message;
}

async function refresh() {
  try {
    const [latest, { problems }] = await Promise.all([call("tasks"), call("health")]);
    byId("sign-in").hidden = true;
    byId("app").hidden = false;
    if (JSON.stringify(latest) !== JSON.stringify(store)) {
      store = latest;
      showStore();
    }
    showTrouble(problems.join("\n") || (store.tasks.length || store.teach ? "" : "The store has no tasks yet."));
  } catch (error) {
    if (error.status !== 401) return showTrouble(error.message);
    showTrouble(token ? "That token is not right." : "");
    token = "";
    byId("sign-in").hidden = false;
    byId("app").hidden = true;
    byId("token").focus();
  }
}

function showStore() {
  const { backbone, tasks } = store;
  byId("summary").textContent = backbone ? `${counted(tasks.length, "task")} on ${backbone}` : "A new store";
  byId("tasks").replaceChildren(...tasks.map(taskCard));
  byId("tasks").parentNode.hidden = !tasks.length;
  byId("lists").replaceChildren(...tasks.map(({ name, classes }) => {
    const list = Object.assign(element("datalist"), { id: listId(name) });
    for (const label of classes) list.append(new Option(label));
    return list;
  }));
  showView(view);
}

function taskCard({ name, kind, classes, thresholds }, index) {
  const about = {
    one_label: counted(classes.length, "class", "classes"),
    several_labels: counted(classes.length, "tag"),
    number: "gives a number",
    boxes: `finds ${counted(classes.length, "class", "classes")} of objects`,
    custom: "runs only in Python",
  };
  const shown = classes.slice(0, MOST_CLASSES_SHOWN).map((label) => element("li", "", String(label)));
  if (classes.length > shown.length) {
    shown.push(element("li", "quiet", `and ${(classes.length - shown.length).toLocaleString("en")} more`));
  }
  const title = [element("bdi", "", name), " ", element("span", "quiet", about[kind])];
  if (!shown.length) return element("p", "card classless", ...title);
  const card = element("details", "card", element("summary", "", ...title), element("ul", "classes", ...shown));
  if (thresholds) {
    const set = `Its thresholds were set on ${thresholds.day}, for ${percent(thresholds.precision)} right answers.`;
    const since = thresholds.outdated && " It has changed since, so run keras-aen calibrate again.";
    card.append(element("p", "quiet thresholds", set, since));
  }
  card.open = index === 0 && classes.length <= FEW_CLASSES;
  return card;
}

function tasksFor(name) {
  return store.tasks.filter(({ kind }) => (name === "find" ? kind === "one_label" : kind !== "custom"));
}

function showView(wanted) {
  const isPossible = (name) => name === "make" || tasksFor(name).length > 0;
  view = store.teach ? [wanted, "try", "make"].find(isPossible) : "try";
  byId("views").hidden = !store.teach;
  for (const tab of byId("views").children) {
    tab.ariaCurrent = tab.value === view ? "page" : null;
    tab.disabled = !isPossible(tab.value);
  }
  for (const part of document.querySelectorAll("[data-view]")) part.hidden = part.dataset.view !== view;
  byId("ask").hidden = view === "make" || !isPossible(view);
  byId("takes").hidden = store.takes !== null;
  byId("app").dataset.takes = takesText() ? "text" : "images";
  byId("text").rows = view === "find" ? 8 : 2;

  const select = byId("task");
  const chosen = select.value;
  const options = tasksFor(view).map(({ name }) => new Option(name, name));
  if (view === "try" && tasksFor("find").length > 1) options.unshift(new Option("Whichever fits best", ""));
  select.replaceChildren(...options);
  if (options.some(({ value }) => value === chosen)) select.value = chosen;
}

function takeInputs(inputs) {
  if (!inputs.length) return;
  if (!lessons.length) byId("bar").hidden = true;
  if (view === "make") draftFolders(inputs);
  else if (view === "find") whileBusy(byId("ask"), () => findGroups(inputs));
  else tryInputs(inputs);
}

function takeFiles(files, take) {
  if (byId("app").hidden) return;
  if (takesText()) say("This store reads texts. Type or paste them.", true);
  else if (!files.length) say("There are no photos in that folder.", true);
  else take(files);
}

// `fetch` throws on characters that do not fit in a header.
function signIn(given) {
  token = given.trim().replace(/[^!-~]/g, "?");
  sessionStorage.setItem("token", token);
  return refresh();
}

// A token comes after the `#`, which a browser sends to no server. It should not stay in sight.
function start() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given) history.replaceState(null, "", location.pathname);
  signIn(given ?? sessionStorage.getItem("token") ?? "");
}

onSubmit(byId("sign-in"), async () => {
  const given = byId("token").value;
  byId("token").value = "";
  await signIn(given);
  if (!byId("app").hidden) byId(view === "make" ? "name" : "task").focus();
});
for (const tab of byId("views").children) tab.onclick = () => showView(tab.value);

byId("photos").append(dropZone("Choose photos", takeInputs));
byId("ask").onsubmit = (event) => {
  event.preventDefault();
  const text = byId("text").value;
  takeInputs(view === "find" ? linesOf(text) : [text.trim()].filter(Boolean));
  if (view === "try") byId("text").select();
};
byId("text").onkeydown = (event) => {
  if (view !== "try" || event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  byId("ask").requestSubmit();
};
byId("doubts").onchange = ({ target }) => byId("results").classList.toggle("only-doubts", target.checked);
byId("again").onclick = () => askAbout([...byId("results").children].map(({ card }) => card));
byId("clear").onclick = () => {
  byId("results").replaceChildren();
  showTally();
  byId("task").focus();
};

byId("takes").onchange = () => showView(view);
byId("another").onclick = () => addDraft().name.focus();
onSubmit(byId("make"), makeTask);
byId("close").onclick = closeBar;
byId("undo").onclick = () => whileBusy(byId("undo"), undo);

for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, async (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", name === "dragover");
    if (name !== "drop") return;
    const take = event.target.closest(".drop")?.take ?? takeInputs;
    await droppedFiles(event.dataTransfer).then(
      (files) => takeFiles(files, take),
      () => say("The browser cannot read that folder. Choose its photos instead.", true),
    );
  });
}
document.addEventListener("paste", ({ clipboardData }) => {
  // A spreadsheet copies a picture of its cells along with their text.
  if (clipboardData.files.length && store && !takesText()) takeFiles([...clipboardData.files], takeInputs);
});
window.addEventListener("focus", refresh);
window.addEventListener("hashchange", start);
resetDrafts();
start();
