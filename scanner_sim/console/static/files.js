// Files that are dropped on the page or picked, and what each is for.

import { byId, element } from "./dom.js";
import { endsIn } from "./sequence-form.js";

const DESCRIPTIONS = [".hdr", ".list"];

// Resolves to no files if the dialog is dismissed.
export function pickFiles(endings = []) {
  // Browsers match only the last part of an ending such as .nii.gz, and a .cfl needs its .hdr.
  const accepted = endings.flatMap((ending) => (ending === ".cfl" ? [ending, ".hdr"] : ending.replace(/^.+\./, ".")));
  const input = element("input", { type: "file", multiple: true, accept: String(accepted) });
  return new Promise((resolve) => {
    for (const event of ["change", "cancel"]) input.addEventListener(event, () => resolve([...input.files]));
    input.click();
  });
}

export function acceptDrops(dropped) {
  const overlay = byId("drop");
  document.addEventListener("dragover", (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    overlay.hidden = false;
  });
  overlay.addEventListener("dragleave", () => (overlay.hidden = true));
  document.addEventListener("drop", (event) => {
    overlay.hidden = true;
    if (!event.dataTransfer.files.length) return;
    event.preventDefault();
    const items = [...event.dataTransfer.items].filter(({ kind }) => kind === "file");
    const read = (item) => {
      const entry = item.webkitGetAsEntry();
      return entry?.isDirectory ? filesIn(entry).then((files) => packed(entry.name, files)) : item.getAsFile();
    };
    dropped(Promise.all(items.map(read)));
  });
}

// Each as its path inside the folder and its File. Hidden ones are left out.
async function filesIn(folder, path = "") {
  const [reader, found] = [folder.createReader(), []];
  for (let entries; (entries = await new Promise((...settle) => reader.readEntries(...settle))).length; ) {
    for (const entry of entries.filter(({ name }) => !name.startsWith("."))) {
      if (entry.isDirectory) found.push(...(await filesIn(entry, `${path}${entry.name}/`)));
      else found.push([path + entry.name, await new Promise((...settle) => entry.file(...settle))]);
    }
  }
  return found;
}

// A folder as one upload, in the layout that uploads.py reads.
function packed(name, files) {
  const parts = files.flatMap(([path, file]) => {
    const [lengths, bytes] = [new DataView(new ArrayBuffer(12)), new TextEncoder().encode(path)];
    lengths.setUint32(0, bytes.length, true);
    lengths.setBigUint64(4, BigInt(file.size), true);
    return [lengths, bytes, file];
  });
  return Object.assign(new File(parts, name), { isFolder: true });
}

// DICOM files that came together become one folder. A description, such as BART's .hdr, goes after its data.
export async function forUpload(files) {
  const marks = await Promise.all(files.map((file) => file.isFolder || file.slice(128, 132).text()));
  const dicom = files.filter((_, index) => marks[index] === "DICM");
  const folders = dicom.length > 1 ? [packed("dicom", dicom.map((file) => [file.name, file]))] : [];
  const single = files.filter((file) => !(folders.length && dicom.includes(file)));
  return [...folders, ...single.toSorted((a, b) => endsIn(a.name, DESCRIPTIONS) - endsIn(b.name, DESCRIPTIONS))];
}

// Of files that came together: the one to play or replay, if any, the settings that the others give it, and the rest.
export function roles(files) {
  const names = files.toSorted((a, b) => b.size - a.size).map(({ name }) => name);
  const { main, settings } = mainAndSettings(names);
  const stem = (name) => name?.replace(/\.(cfl|hdr|data|list)$/i, "");
  const used = [main, ...Object.values(settings)].map(stem);
  return { main, settings, unused: names.filter((name) => !used.includes(stem(name))) };
}

function mainAndSettings(names) {
  const sequence = names.find((name) => endsIn(name, [".seq"]));
  const phantom = names.find((name) => endsIn(name, [".nii", ".nii.gz"]));
  const others = names.filter((name) => !endsIn(name, [".seq", ".nii", ".nii.gz", ...DESCRIPTIONS]));
  const trajectory = others.length > 1 ? others.find((name) => /traj|coord/i.test(name)) : undefined;
  const raw = others.find((name) => name !== trajectory);
  if (raw && endsIn(raw, [".dat"])) return { main: raw, settings: { sequence } };
  if (raw) return { main: raw, settings: { trajectory } };
  if (sequence || phantom) return { main: sequence, settings: phantom ? { phantom } : {} };
  return { main: names[0].replace(/\.hdr$/, ".cfl").replace(/\.list$/, ".data"), settings: {} };
}
