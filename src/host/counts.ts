/** Counts as people read them, in the log and on the command line. */

/** 1204 as "1,204". */
export function count(value: number): string {
  return `${value}`.replace(/\B(?=(\d{3})+$)/g, ",");
}

/** Such as "1 mapping" or "1,204 mappings". */
export function counted(value: number, one: string, many = `${one}s`): string {
  return `${count(value)} ${value === 1 ? one : many}`;
}
