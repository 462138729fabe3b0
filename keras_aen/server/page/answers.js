
// The view "Try and correct": a card for each input, with its answer and the means to correct it.

const TOP = 3;
const TOP_TAGS = 6;
const DOUBTS = { unsure: "Not sure", unknown: "None of these" };

const askInTurn = inTurn();

class Card {
  // With an empty `task`, the server picks one.
  constructor(input, task) {
    this.input = input;
    this.task = task;
    this.kind = taskNamed(task)?.kind ?? "one_label";
    this.taught = null; // What the user said that it is, in words.
    this.body = element("div", "stack", element("p", "quiet", "Waiting…"));
    const isText = typeof input === "string";
    const caption = Object.assign(element("p", isText ? "asked" : "asked quiet", isText ? input : pathOf(input)), { dir: "auto" });
    if (this.kind === "boxes") {
      const image = Object.assign(element("img"), { alt: input.name });
      this.picture = element("div", "picture", image);
      this.isShown = load(image, input);
    } else if (!isText) {
      this.picture = thumbnail(input);
    }
    this.node = element("li", `card result ${this.kind}`, caption, this.picture, this.body);
    this.node.card = this;
  }

  async ask() {
    if (!this.node.isConnected) return;
    try {
      const isDetector = this.kind === "boxes";
      const top = this.kind === "several_labels" ? TOP_TAGS : TOP;
      const options = { ...(this.task && { task: this.task }), ...(!isDetector && { top }) };
      const [result] = (await post(isDetector ? "detect" : "classify", options, [this.input])).results;
      const views = { one_label: labelView, several_labels: tagsView, number: numberView, boxes: boxesView };
      this.show(verdictOf(result, this.kind), await views[this.kind](this, result));
    } catch (error) {
      this.show("failed", [element("p", "notice", error.message)]);
    }
  }

  show(verdict, parts) {
    const hadFocus = this.body.contains(document.activeElement);
    this.node.dataset.verdict = verdict;
    this.body.replaceChildren(...parts.filter(Boolean));
    if (this.taught) this.body.prepend(element("p", "done", `✓ Learned as ${this.taught}`));
    if (this.task && store.tasks.length > 1) this.body.append(element("p", "quiet", `Task: ${this.task}`));
    if (hadFocus) focusOn(this.body);
    showTally();
  }

  // `words` say what the label is.
  teach(task, label, words) {
    return whileBusy(this.node, async () => {
      const before = this.taught;
      const undone = () => {
        this.taught = before;
        this.ask();
      };
      const name = this.input.name ?? (this.input.length > 40 ? `${this.input.slice(0, 40)}…` : this.input);
      if (!(await teach(task, [this.input], [label], `${quoted(name)} as ${words}`, undone))) return;
      this.taught = words;
      await this.ask();
    });
  }
}

// An answer that is more likely wrong than right is in doubt even if the task has no thresholds.
function verdictOf({ known, accepted, confidence }, kind) {
  if (known === false) return "unknown";
  return accepted === false || (kind === "one_label" && confidence < 0.5) ? "unsure" : "sure";
}

function heading(card, result, answer) {
  const doubt = DOUBTS[verdictOf(result, card.kind)];
  const title = card.kind !== "one_label" && result.known === false ? "Unlike what it learned" : doubt;
  const from = !card.task && store.tasks.length > 1 && element("span", "quiet", ` in ${result.task}`);
  return element("h3", "", element("span", doubt ? "doubt" : "", title ?? answer), from);
}

function score(label, share) {
  const fill = element("span");
  fill.style.width = `${100 * share}%`;
  const name = element("bdi", "label", String(label));
  return element("span", "score", name, element("span", "share", percent(share)), element("span", "bar", fill));
}

function labelView(card, result) {
  const teachAs = (label) => card.teach(result.task, label, quoted(label));
  const rows = result.labels.map((label, index) => {
    const choice = store.teach && Object.assign(button("It is this", () => teachAs(label)), { ariaLabel: `It is ${label}` });
    return element("li", "row", score(label, result.confidences[index]), choice);
  });
  const other = classField("Other or new class", result.task);
  const hints = {
    unsure: "It is like what was learned, but could be any of these:",
    unknown: "It is unlike anything that was learned. The nearest classes:",
  };
  const isStillWrong = card.taught && card.taught !== quoted(result.label);
  const hint = isStillWrong ? "It needs more examples like this one to change its answer." : hints[verdictOf(result, card.kind)];
  return [
    heading(card, result, String(result.label)),
    hint && element("p", "quiet", hint),
    element("ol", "scores", ...rows),
    store.teach && form("row", () => teachAs(classNamed(result.task, other.value)), other, element("button", "", "Teach")),
  ];
}

function tagsView(card, result) {
  const title = heading(card, result, result.label.join(", ") || "No tag");
  const rows = element("ol", "scores");
  const add = (tag, shown, checked) => {
    const tick = store.teach && field(String(tag), { type: "checkbox", value: tag, checked });
    rows.append(element("li", "", element("label", "tick", tick, shown)));
  };
  result.labels.forEach((tag, index) => add(tag, score(tag, result.confidences[index]), result.label.includes(tag)));
  // A lesson gives all tags of its input, so none that it has may be out of sight.
  for (const tag of result.label) if (!result.labels.includes(tag)) add(tag, String(tag), true);
  if (!store.teach) return [title, rows];

  const other = classField("Other or new tag", result.task, { required: false });
  const addOther = () => {
    const tag = classNamed(result.task, other.value);
    if (tag) add(tag, tag, true);
    other.value = "";
  };
  const submit = () => {
    addOther();
    const tags = [...new Set([...rows.querySelectorAll(":checked")].map(({ value }) => value))];
    return card.teach(result.task, tags, tags.map(quoted).join(", ") || "having no tag");
  };
  const controls = [element("div", "row", other, button("Add", addOther)), element("div", "row", element("button", "", "Teach the ticked tags"))];
  return [title, form("stack", submit, rows, ...controls)];
}

function numberView(card, result) {
  const value = result.label.toLocaleString("en", { maximumFractionDigits: 2, maximumSignificantDigits: 3, roundingPriority: "morePrecision" });
  const right = field("The right number", { type: "number", step: "any", required: true, placeholder: "The right number" });
  return [
    heading(card, result, value),
    result.known === false && element("p", "quiet", `Its guess is ${value}.`),
    store.teach && form("row", () => card.teach(result.task, Number(right.value), right.value), right, element("button", "", "Teach")),
  ];
}

async function boxesView(card, result) {
  const objects = result.boxes.map((box, index) => ({ box, label: result.labels[index], score: result.scores[index] }));
  const isShown = await card.isShown;
  card.picture.hidden = !isShown;
  stopDrawing(card.picture);
  drawBoxes(card.picture, objects, card.task);
  const submit = (label) => card.teach(card.task, label, counted(label.boxes.length, "box", "boxes"));
  const edit = () => {
    card.body.replaceChildren(boxEditor(card.picture, objects, card.task, submit, () => card.ask()));
    focusOn(card.body);
  };
  return [
    element("h3", "", objects.length ? `Found ${counted(objects.length, "object")}` : "Nothing found"),
    element("ol", "scores", ...objects.map(({ label, score: share }) => element("li", "row", score(label, share)))),
    store.teach && isShown && element("div", "row", button("Correct the boxes", edit)),
  ];
}

function showTally() {
  const verdicts = [...byId("results").children].map((node) => node.dataset.verdict ?? "waiting");
  const words = { sure: "answered", unsure: "not sure", unknown: "none of these", failed: "failed", waiting: "waiting" };
  const counts = Object.entries(words).map(([verdict, text]) => [verdicts.filter((v) => v === verdict).length, text]);
  byId("tally").textContent = counts.filter(([count]) => count).map((pair) => pair.join(" ")).join(" · ");
  byId("tools").hidden = !verdicts.length;
}

function askAbout(cards) {
  for (const card of cards) askInTurn(() => card.ask());
  askInTurn(refresh);
}

function tryInputs(inputs) {
  const cards = inputs.map((input) => new Card(input, byId("task").value));
  byId("results").prepend(...cards.map(({ node }) => node));
  showTally();
  askAbout(cards);
}
