// The filter and the view live in the page's address, so that reloading, Back and links work.
const NAMES = ["view", "q", "gateway", "device", "span", "until", "gained", "page", "older", "open"];

export const chosen = () => {
  const given = new URLSearchParams(location.search);
  return Object.fromEntries(NAMES.map((name) => [name, given.get(name) ?? ""]));
};

// Any change but the opening of a frame starts a list from its top.
export function addressWith(changes) {
  const fresh = "open" in changes && Object.keys(changes).length === 1 ? {} : { page: "", older: "", open: "" };
  const all = Object.entries({ ...chosen(), ...fresh, ...changes }).filter(([, value]) => value);
  return `?${new URLSearchParams(all)}`;
}

export function go(address, replaces = false) {
  history[replaces ? "replaceState" : "pushState"](null, "", address);
  dispatchEvent(new Event("popstate"));
}

addEventListener("click", (event) => {
  const address = event.target.closest("a[href^='?']")?.getAttribute("href");
  if (address && !(event.ctrlKey || event.metaKey || event.shiftKey)) {
    event.preventDefault();
    go(address);
  }
});
