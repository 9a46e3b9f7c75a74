// Building the page. Strings only ever become text nodes or attribute values, never markup.

export const byId = (id) => document.getElementById(id);

export const html = (tag, ...content) => fill(document.createElement(tag), ...content);

export function svg(tag, ...content) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), ...content);
}

function fill(element, attributes = {}, ...children) {
  setAttributes(element, attributes).append(...children);
  return element;
}

export function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
  }
  return element;
}

/** Unchanged text is left alone: it may be selected, or in a region that is read aloud. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Set an element's text, or hide it when there is none. */
export function showText(element, text) {
  element.hidden = !text;
  setText(element, text || "");
}

/**
 * Keeps one child of `parent` for each key, so that focus and typing outlive a redraw.
 * `make(key)` gives `{ element, draw }`. The result takes a Map of keys to what `draw` is given.
 */
export function keyedList(parent, make) {
  const items = new Map();
  return (wanted) => {
    for (const [key, { element }] of items) {
      if (wanted.has(key)) continue;
      element.remove();
      items.delete(key);
    }
    [...wanted].forEach(([key, value], place) => {
      if (!items.has(key)) items.set(key, make(key));
      const { element, draw } = items.get(key);
      draw?.(value);
      const there = parent.children[place] ?? null;
      if (there !== element) parent.insertBefore(element, there);
    });
  };
}

/** Runs `compute` again only when an argument is no longer the same object or value. */
export function remembered(compute) {
  let last, result;
  return (...inputs) => {
    if (!last || inputs.some((input, index) => input !== last[index])) result = compute(...inputs);
    last = inputs;
    return result;
  };
}
