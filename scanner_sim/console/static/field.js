// One row of the form, from the JSON schema of a setting or a parameter.

import { element } from "./dom.js";
import { inSiUnits, reworded, scaled, wording } from "./units.js";

const asText = (value) => (value === null || value === undefined ? "" : String(value));

export class Field {
  constructor(group, name, schema) {
    const id = `${group}-${name}`;
    const { label, unit, scale } = wording(name);
    const variants = [schema, ...(schema.anyOf ?? [])];
    const choices = variants.flatMap((variant) => variant.enum ?? variant.examples ?? []).map(asText);
    const listed = Boolean(choices.length || schema.endings);
    const size = ["matrix", "fov_m"].includes(name) && Array.isArray(schema.default);
    Object.assign(this, { name, schema, choices, unit, scale: listed ? 1 : scale });
    this.several = variants.some((variant) => variant.type === "array");
    this.default = scaled(size ? [...new Set(schema.default)].join(" × ") : asText(schema.default), this.scale);

    if (schema.type === "boolean") this.input = element("input", { id, type: "checkbox" });
    else if (listed) this.input = element("select", { id });
    else this.input = element("input", { id, type: "text", placeholder: this.default || "auto", spellcheck: false });
    this.message = element("p", { id: `${id}-message` });
    this.message.setAttribute("role", "alert");
    this.input.setAttribute("aria-describedby", this.message.id);
    this.beside = element("span", { className: "unit" }, listed ? "" : unit);
    const title = [schema.description, group !== "choice" && `(${name})`].filter(Boolean).join(" ");
    const parts = [element("label", { htmlFor: id }, schema.label ?? label), this.input, this.beside, this.message];
    this.row = element("div", { className: "field", title }, ...parts);
    this.input.addEventListener("input", () => this.show(""));
    if (listed) this.offer(choices);
    this.text = this.default;
  }

  // Sets a list's options, and keeps the selection if it is among them.
  offer(choices) {
    const options = this.schema.default === null ? ["", ...choices] : choices;
    if (String(options) === String(this.options)) return;
    const [chosen, nothing] = [this.text, ["field_map_hz", "motion"].includes(this.name) ? "none" : "auto"];
    this.options = options;
    this.input.replaceChildren(...options.map((value) => element("option", { value }, value || nothing)));
    this.text = chosen;
  }

  get text() {
    return this.input.type === "checkbox" ? String(this.input.checked) : this.input.value.trim();
  }

  set text(text) {
    const lacking = this.options && !this.options.includes(text);
    // An upload that has made room for others stays chosen, so that nothing else is scanned in its place.
    const dropped = lacking && this.schema.endings && text.includes(".");
    if (dropped && this.text !== text) this.input.append(element("option", { value: text }, `${text} (drop it again)`));
    if (this.input.type === "checkbox") this.input.checked = text === "true";
    else this.input.value = lacking && !dropped ? this.default : text;
    this.row.classList.toggle("changed", this.changed);
  }

  // As the routes take it. Throws if it cannot be read in one way only.
  get value() {
    if (this.options || !this.unit) return this.text;
    try {
      return inSiUnits(this.text, this);
    } catch (error) {
      throw Object.assign(error, { field: this.name, asTyped: true });
    }
  }

  get changed() {
    return this.text !== this.default && this.text !== "";
  }

  show(message, asTyped = false) {
    this.message.textContent = asTyped ? message : reworded(message, this.name);
    this.input.setAttribute("aria-invalid", Boolean(message));
    this.row.classList.toggle("changed", this.changed);
    if (!message) return;
    this.row.closest("details")?.setAttribute("open", "");
    this.input.focus();
    this.row.scrollIntoView({ block: "center" });
  }
}

// Fields that are rebuilt when the choice above them changes.
export class Group {
  // `sections` maps a heading to the names under it; the rest go under `more`.
  constructor(name, more, sections = {}) {
    Object.assign(this, { name, more, sections, fields: [], box: element("div") });
  }

  rebuild(schemas, mainNames) {
    const opened = [...this.box.querySelectorAll("details[open] summary")].map((summary) => summary.textContent);
    this.fields = Object.entries(schemas).map(([name, schema]) => new Field(this.name, name, schema));
    const left = new Map(this.fields.map((field) => [field.name, field.row]));
    const take = (names) => {
      const rows = names.map((name) => left.get(name)).filter(Boolean);
      for (const name of names) left.delete(name);
      return rows;
    };
    const main = element("div", { className: "fields" }, ...take(mainNames));
    const folded = Object.entries(this.sections).map(([heading, names]) => [heading, take(names)]);
    const details = [[this.more, [...left.values()]], ...folded]
      .filter(([, rows]) => rows.length)
      .map(([heading, rows]) => {
        const parts = [element("summary", {}, heading), element("div", { className: "fields" }, ...rows)];
        return element("details", { open: opened.includes(heading) }, ...parts);
      });
    this.box.replaceChildren(main, ...details);
  }

  find(name) {
    return this.fields.find((field) => field.name === name);
  }

  values() {
    const given = this.fields.filter((field) => field.changed && !field.row.hidden);
    return Object.fromEntries(given.map(({ name, value }) => [name, value]));
  }
}
