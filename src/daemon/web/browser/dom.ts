/// <reference lib="dom" />

/** From descriptions of elements to the document. A string only ever becomes a text node. */

export interface Tag {
  readonly name: string;
  readonly attributes: Attributes;
  readonly children: (Tag | string)[];
}

export type Attributes = Record<string, string | number>;

/** What is false or missing is left out. */
export type Content = Tag | string | false | null | undefined | Content[];

export function tag(name: string, attributes: Attributes, ...content: Content[]): Tag {
  return { name, attributes, children: flattened(content) };
}

export function flattened(content: Content): (Tag | string)[] {
  return Array.isArray(content) ? content.flatMap(flattened) : content ? [content] : [];
}

/** Changes only what differs, so that a selection, the focus and a screen reader's place stay. */
export function patch(parent: Element, children: (Tag | string)[]): void {
  children.forEach((child, index) => {
    const present = parent.childNodes[index];
    const name = typeof child === "string" ? "#text" : child.name;
    const node = present?.nodeName.toLowerCase() === name ? present : created(parent, name);
    if (typeof child !== "string") update(node as Element, child);
    else if (node.nodeValue !== child) node.nodeValue = child;
    if (!present) parent.append(node);
    else if (node !== present) present.replaceWith(node);
  });
  while (parent.childNodes.length > children.length) parent.lastChild!.remove();
}

export function created(parent: Element, name: string): ChildNode {
  if (name === "#text") return document.createTextNode("");
  const space = name === "svg" ? "http://www.w3.org/2000/svg" : parent.namespaceURI;
  return document.createElementNS(space, name);
}

export function update(element: Element, { attributes, children }: Tag): void {
  for (const name of element.getAttributeNames()) {
    // "open" is the viewer's choice.
    if (!(name in attributes) && name !== "open") element.removeAttribute(name);
  }
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== `${value}`) element.setAttribute(name, `${value}`);
  }
  patch(element, children);
}
