
// A detector's boxes on a photo, and the form that corrects them. An object has a `box`, a `label` and maybe a `score`.

const EDGES = ["Left", "Top", "Right", "Bottom"];
const LEAST_DRAG = 6; // In pixels of the screen. Less is a click.

function colourOf(label, task) {
  const index = taskNamed(task)?.classes.map(String).indexOf(String(label)) ?? -1;
  return `hsl(${55 + 137.5 * index} 95% 68%)`;
}

function drawBoxes(picture, objects, task) {
  const image = picture.querySelector("img");
  const sides = [image.naturalWidth, image.naturalHeight];
  const boxes = objects.map(({ box, label, score }) => {
    const [left, top, right, bottom] = box.map((x, i) => (100 * x) / sides[i % 2]);
    const node = element("div", "box", element("span", "", score ? `${label} ${percent(score)}` : String(label)));
    node.style.inset = `${top}% ${100 - right}% ${100 - bottom}% ${left}%`;
    node.classList.toggle("named-above", top > 10); // A name inside would hide a small object.
    node.style.setProperty("--colour", colourOf(label, task));
    return node;
  });
  picture.replaceChildren(image, ...boxes.reverse()); // The best is last, so that its name is on top.
}

// `submit` gets the label of the photo as `/teach` takes it.
function boxEditor(picture, found, task, submit, cancel) {
  const image = picture.querySelector("img");
  const sides = [image.naturalWidth, image.naturalHeight];
  const rows = element("ol", "objects");
  const objects = () => [...rows.children].map((row) => {
    const [name, ...edges] = row.querySelectorAll("input");
    return { label: classNamed(task, name.value), box: edges.map((edge) => Number(edge.value)) };
  });
  const redraw = () => drawBoxes(picture, objects(), task);

  function add({ box, label }) {
    const name = classField("Name of the object", task, { value: label });
    const edges = EDGES.map((edge, i) => {
      const limits = { min: 0, max: sides[i % 2] };
      return element("label", "quiet", edge, field(edge, { type: "number", required: true, ...limits, value: Math.round(box[i]) }));
    });
    const remove = button("Remove", () => {
      row.remove();
      redraw();
      adder.focus();
    });
    const row = element("li", "object", name, remove, ...edges);
    rows.append(row);
    redraw();
    return name;
  }

  const middle = [0.25, 0.25, 0.75, 0.75].map((share, i) => share * sides[i % 2]);
  const adder = button("Add a box", () => add({ box: middle, label: "" }).focus());
  found.forEach(add);
  rows.oninput = redraw;
  onDrag(picture, sides, (box) => drawBoxes(picture, [{ box, label: "" }, ...objects()], task), (box) => {
    if (box) add({ box, label: "" }).focus();
    redraw();
  });
  const all = () => ({ boxes: objects().map(({ box }) => box), labels: objects().map(({ label }) => label) });
  return form(
    "stack",
    () => submit(all()),
    element("p", "quiet", "Drag on the photo to add a box. Give every object of a class its box."),
    rows,
    element("div", "row", adder, element("button", "main", "Teach these boxes"), button("Cancel", cancel)),
  );
}

// Both callbacks get a box in the photo's own pixels. `dropped` gets `null` for a mere click.
function onDrag(picture, sides, moved, dropped) {
  picture.classList.add("drawing");
  picture.onpointerdown = (start) => {
    start.preventDefault();
    picture.setPointerCapture(start.pointerId);
    const boxTo = (end) => {
      const frame = picture.getBoundingClientRect();
      const inPhoto = (share, side) => Math.min(Math.max(share, 0), 1) * side;
      const xs = [start, end].map(({ clientX }) => inPhoto((clientX - frame.left) / frame.width, sides[0]));
      const ys = [start, end].map(({ clientY }) => inPhoto((clientY - frame.top) / frame.height, sides[1]));
      return [Math.min(...xs), Math.min(...ys), Math.max(...xs), Math.max(...ys)];
    };
    picture.onpointermove = (event) => moved(boxTo(event));
    picture.onpointerup = (end) => {
      picture.onpointermove = picture.onpointerup = null;
      const drag = Math.min(Math.abs(end.clientX - start.clientX), Math.abs(end.clientY - start.clientY));
      dropped(drag < LEAST_DRAG ? null : boxTo(end));
    };
  };
}

function stopDrawing(picture) {
  picture.classList.remove("drawing");
  picture.onpointerdown = null;
}
