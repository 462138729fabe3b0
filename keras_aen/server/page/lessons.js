
// Teaching and undoing, and the bar that says what happened.

const MOST_AT_ONCE = 256;
const MOST_BYTES_AT_ONCE = 30e6;

const lessons = []; // Those that can be undone, oldest first.
const teachInTurn = inTurn();

function say(message, isTrouble = false) {
  byId("bar").hidden = false;
  byId("bar").classList.toggle("failed", isTrouble);
  byId("said").textContent = message;
  byId("undo").hidden = isTrouble || !lessons.length;
  byId("undo").title = lessons.length ? `Take back ${lessons.at(-1).what}` : "";
}

// Behind a message of trouble, the last lesson can still be taken back.
function closeBar() {
  if (byId("undo").hidden && lessons.length) say(`The last lesson was ${lessons.at(-1).what}.`);
  else byId("bar").hidden = true;
}

// Resolves to whether all was stored. `what` describes the lesson, and `undone` is called if it is taken back.
function teach(task, inputs, labels, what, undone) {
  return teachInTurn(async () => {
    const lesson = { task, what, undone, versions: [] };
    let stored = 0;
    let failure = null;
    try {
      for (let most = MOST_AT_ONCE; stored < inputs.length; ) {
        say(stored ? `Learning… ${stored} of ${inputs.length} done.` : "Learning…");
        const end = stored + fittingCount(inputs.slice(stored, stored + most));
        try {
          const { version } = await post("teach", { task }, inputs.slice(stored, end), labels.slice(stored, end));
          if (version) lesson.versions.push(version); // There is none if nothing was new.
          stored = end;
        } catch (error) {
          if (error.status !== 413 || end - stored === 1) throw error;
          most = Math.ceil((end - stored) / 2); // Only the server counts pixels.
        }
      }
    } catch (error) {
      failure = error;
    }
    if (lesson.versions.length && undone) lessons.push(lesson);
    await refresh();
    if (failure) say(`${stored ? `Only ${stored} of ${inputs.length} were` : "Nothing was"} learned. ${failure.message}`, true);
    else say(lesson.versions.length ? `Learned ${what}.` : `It had already learned ${what}.`);
    return !failure;
  });
}

// How many of the first inputs fit in one request. It is at least one.
function fittingCount(inputs) {
  let bytes = 0;
  const firstOver = inputs.findIndex((input) => (bytes += input.size ?? input.length) > MOST_BYTES_AT_ONCE);
  return firstOver < 0 ? inputs.length : Math.max(firstOver, 1);
}

function undo() {
  return teachInTurn(async () => {
    const lesson = lessons.pop();
    if (!lesson) return;
    const path = `undo?${new URLSearchParams({ task: lesson.task })}`;
    try {
      while (lesson.versions.length) {
        await call(path, { method: "POST", headers: { "If-Match": lesson.versions.at(-1) } });
        lesson.versions.pop();
      }
      await refresh();
      say(`Took back ${lesson.what}.${lessons.length ? ` Before that it learned ${lessons.at(-1).what}.` : ""}`);
      lesson.undone();
    } catch (error) {
      if (!error.status || error.status >= 500) lessons.push(lesson); // It may work later.
      say(`Could not take back ${lesson.what}. ${error.message}`, true);
    }
    if (byId("undo").hidden) focusOn(byId("said"));
  });
}
