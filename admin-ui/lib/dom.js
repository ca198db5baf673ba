// Views describe elements, and `render` changes only what differs, so focus, selection and typed
// text survive a redraw. Strings only ever become text nodes: nothing here parses markup.

/**
 * @typedef {string | number | boolean | null | undefined | ((event: never) => void)} Property
 * @typedef {{ tag: string, props: Record<string, Property>, children: (View | string)[] }} View
 * @typedef {View | string | number | false | null | undefined | Children} Child
 * @typedef {Child[]} Children
 */

const SVG = 'http://www.w3.org/2000/svg';
/** @type {WeakMap<Node, View>} */
const drawn = new WeakMap();

/**
 * Describes an element. Two properties are not attributes: `key` ties it to one node among its
 * siblings, and `steady` stops its updates while the reader is using it.
 * @param {string} tag @param {View['props']} [props] @param {Children} children @returns {View}
 */
export function h(tag, props = {}, ...children) {
  return { tag, props, children: flatten(children) };
}

/** @param {Child} child @returns {View['children']} */
function flatten(child) {
  if (Array.isArray(child)) return child.flatMap(flatten);
  // An absent child keeps its place, so that its siblings keep their nodes when it appears.
  if (child === false || child === null || child === undefined) return [''];
  return [typeof child === 'number' ? String(child) : child];
}

/** Makes `content` the children of `parent`. @param {Element} parent @param {Child} content */
export function render(parent, content) {
  const views = flatten(content);
  const old = [...parent.childNodes];
  const byIdentity = new Map(old.map((node, place) => [identity(drawn.get(node), place), node]));
  const nodes = views.map((view, place) => {
    const id = identity(typeof view === 'string' ? undefined : view, place);
    const node = byIdentity.get(id) ?? create(view, parent);
    byIdentity.delete(id);
    if (typeof view !== 'string') patch(/** @type {Element} */ (node), view);
    else if (node.nodeValue !== view) node.nodeValue = view;
    return node;
  });
  // Removing first means that a node which stays is not moved, which would drop its focus.
  const kept = new Set(nodes);
  for (const node of old) if (!kept.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/** @param {View | undefined} view @param {number} place */
function identity(view, place) {
  return view?.props.key === undefined ? `${view?.tag}@${place}` : `${view.tag}#${view.props.key}`;
}

/** @param {View | string} view @param {Element} parent @returns {ChildNode} */
function create(view, parent) {
  if (typeof view === 'string') return document.createTextNode(view);
  const isDrawing = view.tag === 'svg' || parent.namespaceURI === SVG;
  return isDrawing ? document.createElementNS(SVG, view.tag) : document.createElement(view.tag);
}

/** @param {Element} element @param {View} view */
function patch(element, view) {
  const before = drawn.get(element)?.props;
  if (before && view.props.steady && element.toggleAttribute('data-held', isInUse(element))) return;
  for (const name in { ...before, ...view.props }) {
    const value = view.props[name];
    if (name === 'key' || name === 'steady' || value === before?.[name]) continue;
    if (name.startsWith('on')) Reflect.set(element, name, value ?? null);
    else if (value === false || value === null || value === undefined) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? '' : String(value));
  }
  drawn.set(element, view);
  render(element, view.children);
}

/** @param {Element} element */
function isInUse(element) {
  const selection = getSelection();
  const isSelected = selection?.type === 'Range' && element.contains(selection.anchorNode);
  return isSelected || element.querySelector('a:hover, a:focus') !== null;
}
