"use strict";
// Names and texts reach the page only as text nodes, never as markup.

const MOST_RESULTS = 60;
const MOST_CLASSES_SHOWN = 500;
const FEW_CLASSES = 40;
const KINDS = { several_labels: ", several at once", boxes: ", finds boxes", custom: ", Python only" };

const byId = (id) => document.getElementById(id);
const counted = (n, one, many) => `${n.toLocaleString("en")} ${n === 1 ? one : many}`;
const percent = (p) => (p < 0.005 ? "<1%" : p > 0.995 ? ">99%" : `${Math.round(100 * p)}%`);

let store = null;
let token = "";
let queue = Promise.resolve();

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

async function call(path, options = {}) {
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(path, { ...options, headers }).catch(() => {
    throw new Error("The server does not answer. Is it still running?");
  });
  const body = await response.json().catch(() => ({ detail: `Error ${response.status}.` }));
  if (!response.ok) throw Object.assign(new Error(body.detail), { status: response.status });
  return body;
}

function showTrouble(message) {
  byId("trouble").textContent = message;
  byId("trouble").hidden = !message;
}

async function refresh() {
  try {
    const latest = await call("tasks");
    byId("sign-in").hidden = true;
    byId("app").hidden = false;
    if (JSON.stringify(latest) !== JSON.stringify(store)) showStore((store = latest));
    showTrouble(store.tasks.length ? "" : "The store has no tasks yet.");
  } catch (error) {
    if (error.status !== 401) return showTrouble(error.message);
    showTrouble(token ? "That token is not right." : "");
    byId("sign-in").hidden = false;
    byId("app").hidden = true;
    byId("token").focus();
  }
}

function showStore({ backbone, takes, tasks }) {
  byId("summary").textContent = `${counted(tasks.length, "task", "tasks")} on ${backbone}`;
  byId("drop").hidden = takes !== "images";
  byId("typing").hidden = takes !== "text";

  const select = byId("task");
  const chosen = select.value;
  const options = tasks.filter((task) => task.kind !== "custom").map((task) => new Option(task.name, task.name));
  if (tasks.filter((task) => task.kind === "one_label").length > 1) {
    options.unshift(new Option("Whichever fits best", ""));
  }
  select.replaceChildren(...options);
  if (options.some((option) => option.value === chosen)) select.value = chosen;
  byId("tasks").replaceChildren(...tasks.map(taskCard));
}

function taskCard({ name, kind, classes }, index) {
  const about = counted(classes.length, "class", "classes") + (KINDS[kind] ?? "");
  const shown = classes.slice(0, MOST_CLASSES_SHOWN).map((label) => element("li", "", String(label)));
  if (classes.length > shown.length) {
    shown.push(element("li", "quiet", `and ${(classes.length - shown.length).toLocaleString("en")} more`));
  }
  const summary = element("summary", "", element("bdi", "", name), " ", element("span", "quiet", about));
  const card = element("details", "card", summary, element("ul", "classes", ...shown));
  card.open = index === 0 && classes.length <= FEW_CLASSES;
  return card;
}

function scoreList(labels, scores) {
  const rows = labels.map((label, index) => {
    const fill = element("div", "");
    fill.style.width = `${100 * scores[index]}%`;
    const share = element("span", "share", percent(scores[index]));
    return element("li", "score", element("span", "label", String(label)), share, element("div", "bar", fill));
  });
  return element("ol", "", ...rows);
}

function labelAnswer(result, card) {
  const scores = scoreList(result.labels, result.confidences);
  const from = store.tasks.length > 1 ? [element("p", "quiet", `Task: ${result.task}`)] : [];
  if (result.known === null) return [element("h3", "", "Likeliest labels"), scores, ...from];
  if (result.known) return [element("h3", "", String(result.label)), scores, ...from];
  card.classList.add("unknown");
  const why = element("p", "quiet", "This is unlike anything that was learned. The nearest classes:");
  return [element("h3", "notice", "None of these"), why, scores, ...from];
}

function boxAnswer({ boxes, labels, scores }, picture, classes) {
  const { naturalWidth: width, naturalHeight: height } = picture.querySelector("img");
  // The best box is drawn last, so that its name is on top.
  for (let index = width ? boxes.length - 1 : -1; index >= 0; index--) {
    const [left, top, right, bottom] = boxes[index].map((x, i) => (100 * x) / (i % 2 ? height : width));
    const box = element("div", "box", element("span", "", `${labels[index]} ${percent(scores[index])}`));
    box.style.inset = `${top}% ${100 - right}% ${100 - bottom}% ${left}%`;
    box.classList.toggle("named-above", top > 10); // A name inside would hide a small object.
    box.style.setProperty("--colour", `hsl(${55 + 137.5 * classes.indexOf(labels[index])} 95% 68%)`);
    picture.append(box);
  }
  const title = boxes.length ? `Found ${counted(boxes.length, "object", "objects")}` : "Nothing found";
  return [element("h3", boxes.length ? "" : "notice", title), scoreList(labels, scores)];
}

// Returns a card at once. Requests go one after another, and each fills its own card.
function ask(asked, options, picture) {
  const task = store.tasks.find(({ name }) => name === byId("task").value);
  const findsBoxes = task?.kind === "boxes";
  const query = new URLSearchParams({ ...(task && { task: task.name }), ...(!findsBoxes && { top: 3 }) });
  const caption = element("p", "quiet asked", asked);
  caption.dir = "auto";
  const answer = element("div", "answer", caption, element("p", "", "Working…"));
  const card = element("li", `card result${findsBoxes ? " boxes" : ""}`, ...(picture ? [picture] : []), answer);
  queue = queue.then(async () => {
    try {
      const { results } = await call(`${findsBoxes ? "detect" : "classify"}?${query}`, { method: "POST", ...options });
      await picture?.loaded;
      const parts = findsBoxes ? boxAnswer(results[0], picture, task.classes) : labelAnswer(results[0], card);
      answer.replaceChildren(caption, ...parts);
    } catch (error) {
      answer.replaceChildren(caption, element("p", "notice", error.message));
    }
  });
  return card;
}

function pictureOf(file) {
  const image = Object.assign(new Image(), { alt: "", src: URL.createObjectURL(file) });
  const picture = element("div", "picture", image);
  picture.loaded = new Promise((resolve) => {
    image.onload = resolve;
    image.onerror = () => resolve((picture.hidden = true)); // Few browsers show TIFF or HEIC.
  }).then(() => URL.revokeObjectURL(image.src));
  return picture;
}

function showCards(cards) {
  const results = byId("results");
  results.prepend(...cards);
  while (results.children.length > Math.max(MOST_RESULTS, cards.length)) results.lastChild.remove();
  queue = queue.then(refresh);
}

function askAboutFiles(files) {
  if (store?.takes !== "images" || !files.length) return;
  showCards([...files].map((file) => {
    const body = new FormData();
    body.append("files", file);
    return ask(file.name, { body }, pictureOf(file));
  }));
}

byId("files").addEventListener("change", ({ target }) => {
  askAboutFiles(target.files);
  target.value = ""; // So that the same photo can be tried again.
});
byId("ask").addEventListener("submit", (event) => {
  event.preventDefault();
  const text = byId("text").value;
  if (!text.trim()) return;
  const headers = { "Content-Type": "application/json" };
  showCards([ask(text, { headers, body: JSON.stringify({ texts: [text] }) })]);
  byId("text").select();
});
byId("text").addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  byId("ask").requestSubmit();
});
byId("sign-in").addEventListener("submit", async (event) => {
  event.preventDefault();
  token = byId("token").value.trim().replace(/[^!-~]/g, "?"); // `fetch` throws on other characters.
  await refresh();
  if (!byId("app").hidden) byId("task").focus();
});
for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", name === "dragover");
    if (name === "drop") askAboutFiles(event.dataTransfer.files);
  });
}
document.addEventListener("paste", (event) => askAboutFiles(event.clipboardData.files));
window.addEventListener("focus", refresh);
refresh();
