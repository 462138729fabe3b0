
// The view "New task": a draft of each class, with its name and its examples.

const MOST_PREVIEWS = 8;

let unfinishedTask = null; // After a failure halfway it exists, and the same form completes it.

const drafts = () => [...byId("drafts").children];
const takesText = () => (store.takes ?? byId("make").elements.takes.value) === "text";

function addDraft() {
  const name = field("Name of the class", { placeholder: "Name of the class" });
  const texts = Object.assign(element("textarea"), { rows: 4, dir: "auto", placeholder: "Examples, one a line" });
  texts.ariaLabel = texts.placeholder;
  const previews = element("div", "previews");
  const photos = [];
  const addPhotos = (files) => {
    photos.push(...files);
    name.value ||= folderOf.get(files[0]) ?? "";
    previews.replaceChildren(...photos.slice(0, MOST_PREVIEWS).map(thumbnail), element("span", "quiet", countedInputs(photos)));
  };
  const remove = button("Remove", () => {
    draft.remove();
    byId("another").focus();
  });
  const zone = element("div", "photos", dropZone("Choose its photos", addPhotos), previews);
  const draft = element("li", "draft stack", element("div", "row", name, remove), zone, texts);
  byId("drafts").append(draft);
  return Object.assign(draft, {
    name,
    addPhotos,
    label: () => name.value.trim(),
    examples: () => (takesText() ? linesOf(texts.value) : photos),
  });
}

function resetDrafts() {
  byId("name").value = "";
  byId("drafts").replaceChildren();
  addDraft();
  addDraft();
}

// Each folder's photos go to the class of its name.
function draftFolders(files) {
  if (!files.every((file) => folderOf.has(file))) {
    return say("Drop single photos on the class that they belong to, or drop a folder for each class.", true);
  }
  for (const [label, photos] of Map.groupBy(files, (file) => folderOf.get(file))) {
    const empty = drafts().find((draft) => !draft.label() && !draft.examples().length);
    (drafts().find((draft) => draft.label() === label) ?? empty ?? addDraft()).addPhotos(photos);
  }
}

function faultOf(task, classes) {
  if (!task) return "Give the task a name.";
  if (taskNamed(task) && task !== unfinishedTask) return `There is a task ${quoted(task)} already. Choose another name.`;
  if (classes.some((draft) => !draft.label())) return "Give every class a name.";
  const bare = classes.find((draft) => !draft.examples().length);
  if (bare) return `The class ${quoted(bare.label())} has no examples yet.`;
  return new Set(classes.map((draft) => draft.label())).size < 2 ? "A task needs at least two classes." : null;
}

async function makeTask() {
  const task = byId("name").value.trim();
  const classes = drafts().filter((draft) => draft.label() || draft.examples().length);
  const fault = faultOf(task, classes);
  if (fault) return say(fault, true);
  // The classes take turns, so that the first request, which makes the task, has several.
  const samples = classes.flatMap((draft) => draft.examples().map((input, turn) => ({ input, turn, label: draft.label() })));
  samples.sort((a, b) => a.turn - b.turn);
  const inputs = samples.map(({ input }) => input);
  unfinishedTask = task;
  if (!(await teach(task, inputs, samples.map(({ label }) => label), `${quoted(task)} from ${countedInputs(inputs)}`))) return;
  unfinishedTask = null;
  resetDrafts();
  showView("try");
  byId("task").value = task;
  byId("task").focus();
}
