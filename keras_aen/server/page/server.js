
// Calls to the server. An input is a `File` or a text.

let token = "";
let store = null; // As `/tasks` last described it.

const taskNamed = (name) => store.tasks.find((task) => task.name === name);

// A class that the task has keeps its spelling, in whatever case it is typed.
function classNamed(task, typed) {
  const name = typed.trim();
  const classes = taskNamed(task)?.classes.map(String) ?? [];
  if (name.length < 2 || classes.includes(name)) return name;
  return classes.find((label) => label.toLowerCase() === name.toLowerCase()) ?? name;
}

async function call(path, options = {}) {
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(path, { ...options, headers }).catch(() => {
    throw new Error("The server does not answer. Is it still running?");
  });
  const body = await response.json().catch(() => ({ detail: `Error ${response.status}.` }));
  if (!response.ok) {
    const message = body.detail.replace(/\n.*`check=false`.*$/, ""); // That cure is for programs.
    throw Object.assign(new Error(message), { status: response.status });
  }
  return { ...body, version: response.headers.get("ETag") };
}

async function post(route, options, inputs, labels) {
  const path = `${route}?${new URLSearchParams(options)}`;
  if (typeof inputs[0] === "string") {
    const body = JSON.stringify({ texts: inputs, labels });
    return call(path, { method: "POST", headers: { "Content-Type": "application/json" }, body });
  }
  const body = new FormData();
  for (const file of inputs) {
    await checkReadable(file);
    body.append("files", file);
  }
  for (const label of labels ?? []) body.append("labels", typeof label === "string" ? label : JSON.stringify(label));
  return call(path, { method: "POST", body });
}

// Else `fetch` would fail just as it does when the server is gone.
function checkReadable(file) {
  return file.slice(0, 1).arrayBuffer().catch(() => {
    throw new Error(`${quoted(file.name)} can no longer be read. Choose it again.`);
  });
}
