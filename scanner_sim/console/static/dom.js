// Building the page. Text only ever enters it as text nodes, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// Draws a picture of the server's, with `colour` mapping each value to red, green and blue.
export function paint(canvas, { width, height, values }, colour) {
  const pixels = new ImageData(width, height);
  values.forEach((value, index) => {
    pixels.data.set(colour(value), 4 * index);
    pixels.data[4 * index + 3] = 255;
  });
  Object.assign(canvas, { width, height });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
}
