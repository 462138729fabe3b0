// Small parts that every view uses. Names and texts reach the page only as text nodes, never as markup.

const byId = (id) => document.getElementById(id);
const counted = (n, one, many = `${one}s`) => `${n.toLocaleString("en")} ${n === 1 ? one : many}`;
const percent = (p) => (p < 0.005 ? "<1%" : p > 0.995 ? ">99%" : `${Math.round(100 * p)}%`);
const quoted = (name) => `“${name}”`;

// A child that is `false` or `null` is left out.
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

function button(text, onclick, className = "") {
  return Object.assign(element("button", className, text), { type: "button", onclick });
}

function field(name, properties = {}) {
  return Object.assign(element("input"), { ariaLabel: name, autocomplete: "off", dir: "auto" }, properties);
}

// A field that offers the classes of a task, and takes any other name too.
function classField(name, task, properties = {}) {
  const input = field(name, { placeholder: name, required: true, pattern: ".*\\S.*", ...properties });
  input.setAttribute("list", listId(task));
  return input;
}

const listId = (task) => `classes-${[...task].map((letter) => letter.codePointAt(0)).join("-")}`;

// Enter in any of its fields calls `submit`, but not again while that is at work.
function form(className, submit, ...children) {
  const node = element("form", className, ...children);
  onSubmit(node, submit);
  return node;
}

function onSubmit(node, submit) {
  node.onsubmit = async (event) => {
    event.preventDefault();
    await whileBusy(node, submit);
  };
}

async function whileBusy(node, work) {
  if (node.ariaBusy) return;
  node.ariaBusy = "true";
  try {
    await work();
  } finally {
    node.ariaBusy = null;
  }
}

// Keeps the keyboard near the place where a control has just gone.
function focusOn(node) {
  node.tabIndex = -1;
  node.focus({ preventScroll: true });
}

// Gives a function that runs its jobs one after another.
function inTurn() {
  let last = Promise.resolve();
  return (job) => (last = last.then(job, job));
}
