
// Getting photos from the user, and showing them.

const PHOTO_NAME = /\.(jpe?g|jfif|a?png|webp|tiff?|bmp|gif|avif|hei[cf]|p[bgnp]m)$/i;
const SMALL_SIDE = 384;

const folderOf = new WeakMap(); // The name of the folder in which a dropped file lay.
const smallCopies = new WeakMap();
const shrinkInTurn = inTurn(); // Hundreds of photos, decoded at once, would fill a phone's memory.

const pathOf = (file) => (folderOf.has(file) ? `${folderOf.get(file)}/${file.name}` : file.name);
const linesOf = (text) => text.split("\n").map((line) => line.trim()).filter(Boolean);
const countedInputs = (inputs) => counted(inputs.length, typeof inputs[0] === "string" ? "text" : "photo");

// A place to choose or drop photos. `main.js` hands it those that are dropped on it.
function dropZone(title, take) {
  const input = Object.assign(element("input"), { type: "file", accept: "image/*,.heic,.heif", multiple: true });
  input.onchange = () => {
    take([...input.files]);
    input.value = ""; // So that the same photo can be chosen again.
  };
  const hint = element("span", "quiet", "or drop photos or folders here");
  return Object.assign(element("label", "drop", input, element("strong", "", title), hint), { take });
}

// Must be called while the `drop` event lasts.
async function droppedFiles({ items }) {
  const given = [...items].filter((item) => item.kind === "file");
  const found = given.map((item) => {
    const entry = item.webkitGetAsEntry();
    return entry?.isDirectory ? photosIn(entry) : [item.getAsFile()];
  });
  return (await Promise.all(found)).flat();
}

async function photosIn(folder) {
  const reader = folder.createReader();
  const entries = [];
  for (;;) { // A call gives at most 100.
    const some = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (!some.length) break;
    entries.push(...some.filter(({ name }) => !name.startsWith(".")));
  }
  entries.sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  const photos = [];
  for (const entry of entries) {
    if (entry.isDirectory) photos.push(await photosIn(entry));
    else if (PHOTO_NAME.test(entry.name)) {
      const file = await new Promise((resolve, reject) => entry.file(resolve, reject));
      folderOf.set(file, folder.name);
      photos.push(file);
    }
  }
  return photos.flat();
}

// It is the file itself if that is small, or if the browser cannot decode it.
function smallCopy(file) {
  if (!smallCopies.has(file)) smallCopies.set(file, shrinkInTurn(() => shrunk(file).catch(() => file)));
  return smallCopies.get(file);
}

async function shrunk(file) {
  const bitmap = await createImageBitmap(file);
  try {
    const scale = Math.min(SMALL_SIDE / Math.max(bitmap.width, bitmap.height), 1);
    if (scale === 1 && file.size < 30_000) return file;
    const canvas = new OffscreenCanvas(Math.ceil(scale * bitmap.width), Math.ceil(scale * bitmap.height));
    const pen = Object.assign(canvas.getContext("2d"), { fillStyle: "white", imageSmoothingQuality: "high" });
    pen.fillRect(0, 0, canvas.width, canvas.height);
    pen.drawImage(bitmap, 0, 0, canvas.width, canvas.height);
    return new File([await canvas.convertToBlob({ type: "image/jpeg", quality: 0.8 })], file.name);
  } finally {
    bitmap.close();
  }
}

// Resolves to whether the browser can show it. Few show TIFF or HEIC.
function load(image, file) {
  return new Promise((resolve) => {
    image.onload = image.onerror = ({ type }) => {
      URL.revokeObjectURL(image.src);
      resolve(type === "load");
    };
    image.src = URL.createObjectURL(file);
  });
}

function thumbnail(file) {
  const image = Object.assign(element("img", "thumbnail"), { alt: file.name });
  smallCopy(file).then((small) => load(image, small));
  return image;
}
