/** The number of descriptors that a process has open. */
export const openIn = (pid) => [...Deno.readDirSync(`/proc/${pid}/fd`)].length;
