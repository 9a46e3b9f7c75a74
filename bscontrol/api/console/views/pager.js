// A search box and pages for a list, which appear once it is longer than one page.

import { update } from "../state.js";
import { html, setAttributes, setText } from "./dom.js";

/** Returns a function from all the names to those on the page. A search also finds `stateOf`. */
export function addPager(heading, noun, size) {
  let page = 0;
  const turn = (to) => {
    page = to;
    update();
  };
  const find = `Find ${noun}`;
  const search = html("input", { type: "search", placeholder: find, "aria-label": find });
  const previous = html("button", { "aria-label": `Previous ${noun}` }, "‹");
  const next = html("button", { "aria-label": `Next ${noun}` }, "›");
  const range = html("span", { "aria-live": "polite" });
  const pager = html("div", { class: "pager", hidden: "" }, search, range, previous, next);
  heading.append(pager);
  search.addEventListener("input", () => turn(0));
  previous.addEventListener("click", () => turn(page - 1));
  next.addEventListener("click", () => turn(page + 1));

  return (names, stateOf = () => null) => {
    pager.hidden = names.length <= size;
    const wanted = pager.hidden ? "" : search.value.toLowerCase();
    const matches = (name) => name.toLowerCase().includes(wanted) || stateOf(name) === wanted;
    const found = names.filter(matches);
    const last = Math.ceil(found.length / size) - 1;
    page = Math.max(0, Math.min(page, last));
    const shown = found.slice(page * size, (page + 1) * size);
    const places = `${page * size + 1}–${page * size + shown.length} of ${found.length}`;
    setText(range, found.length ? places : "none");
    setAttributes(previous, { "aria-disabled": page === 0 });
    setAttributes(next, { "aria-disabled": page >= last });
    return shown;
  };
}
