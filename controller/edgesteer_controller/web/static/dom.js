// Makes elements. Text only ever goes in as text, so a name can hold anything.

export const byId = (id) => document.getElementById(id);

export function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

export const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.filter(Boolean));
  return element;
}

// A row of buttons for `options`, which are [value, label]. It is rebuilt only when they change, to keep the focus.
export function choices(id, options, chosen, choose) {
  const row = byId(id);
  if (row.dataset.options !== JSON.stringify(options)) {
    row.dataset.options = JSON.stringify(options);
    row.replaceChildren(...options.map(([, label]) => html("button", { type: "button" }, label)));
  }
  options.forEach(([value], place) => {
    row.children[place].setAttribute("aria-pressed", value === chosen);
    row.children[place].onclick = () => choose(value);
  });
}
