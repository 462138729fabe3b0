
// The view "Find what is new": groups of unlabelled inputs, for the user to name.

const MOST_UNLABELLED = 1000;
const MOST_GROUPS = 20;
const INPUTS_A_GROUP = 16; // Only a quarter of them are grouped, and a group of one is of little use.

async function findGroups(inputs) {
  const task = byId("task").value;
  const status = byId("found");
  const taken = inputs.slice(0, MOST_UNLABELLED);
  byId("groups").replaceChildren();
  status.className = "";
  status.textContent = `Looking at ${countedInputs(taken)}…`;
  try {
    // Small copies are enough to group by. A lesson sends the photo itself, so that `forget` knows it.
    const sent = typeof taken[0] === "string" ? taken : await Promise.all(taken.map(smallCopy));
    const count = Math.min(Math.max(Math.round(taken.length / INPUTS_A_GROUP), 3), MOST_GROUPS);
    const { groups } = await post("suggest", { task, count }, sent);
    byId("groups").append(...groups.map(({ example, members }, index) => {
      const others = members.filter((member) => member !== example);
      return groupCard(task, [example, ...others].map((member) => taken[member]), index + 1);
    }));
    const among = `${taken.length < inputs.length ? "the first " : ""}${countedInputs(taken)}`;
    status.textContent = `${counted(groups.length, "group")} among ${among}. A group can mix classes, so tick only those that belong together.`;
  } catch (error) {
    status.className = "notice";
    status.textContent = error.message;
  }
}

// Only the first member, which is the most typical, starts ticked.
function groupCard(task, members, number) {
  const isText = typeof members[0] === "string";
  const ticks = members.map((input, index) => field(input.name ?? input, { type: "checkbox", checked: index === 0 }));
  const notes = members.map(() => element("span", "done"));
  const items = members.map((input, index) => {
    const shown = isText ? element("bdi", "grows", input) : thumbnail(input);
    return element("li", "", element("label", isText ? "tick" : "member", ticks[index], shown, notes[index]));
  });
  const name = classField("Their class", task);
  const submit = element("button", "main");
  const ticked = () => [...members.keys()].filter((index) => ticks[index].checked);
  const update = () => {
    submit.disabled = !ticked().length;
    submit.textContent = submit.disabled ? "Teach" : `Teach ${counted(ticked().length, isText ? "text" : "photo")}`;
  };
  const tickAll = button("Tick all", () => {
    for (const tick of ticks) tick.checked = !tick.disabled;
    update();
  });

  async function teachTicked() {
    const chosen = ticked();
    const label = classNamed(task, name.value);
    const inputs = chosen.map((index) => members[index]);
    const mark = (isTaught) => {
      for (const index of chosen) {
        Object.assign(ticks[index], { checked: !isTaught, disabled: isTaught });
        notes[index].textContent = isTaught ? `✓ ${label}` : "";
      }
      update();
    };
    const what = `${countedInputs(inputs)} as ${quoted(label)}`;
    if (!(await teach(task, inputs, inputs.map(() => label), what, () => mark(false)))) return;
    if (document.activeElement === submit) name.focus({ preventScroll: true });
    name.value = "";
    mark(true);
  }

  const title = element("h3", "grows", `Group ${number} `, element("span", "quiet", countedInputs(members)));
  const list = element("ul", isText ? "" : "members", ...items);
  list.onchange = update;
  update();
  const top = element("div", "row", title, members.length > 1 && tickAll);
  return element("li", "card group", form("stack", teachTicked, top, list, element("div", "row", name, submit)));
}
