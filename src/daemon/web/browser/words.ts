/** Times and rates, as people read them. */

/** Such as "0.3 s", "42 s", "5 min" or "3 d 4 h". */
export function duration(seconds: number): string {
  if (seconds < 9.95) return `${seconds.toFixed(1)} s`;
  const whole = Math.round(seconds);
  const [minutes, hours, days] = [60, 3600, 86_400].map((size) => Math.floor(whole / size));
  if (days > 0) return `${days} d ${hours % 24} h`;
  if (hours > 0) return `${hours} h ${minutes % 60} min`;
  return minutes > 0 ? `${minutes} min` : `${whole} s`;
}

export function ago(seconds: number | null): string {
  return seconds === null ? "never" : `${duration(seconds)} ago`;
}

/** The viewer's time of day. */
export function timeOfDay(time: number): string {
  return new Date(time).toTimeString().slice(0, 8);
}

/** Three digits and an SI prefix, such as "120", "1.25 M" or "0.5 bit/s". */
export function scaled(value: number, unit = ""): string {
  const rounded = Number(value.toPrecision(3));
  const power = Math.max(0, Math.min(4, Math.floor(Math.log10(rounded) / 3)));
  const digits = Number((rounded / 1000 ** power).toPrecision(3));
  const suffix = `${["", "k", "M", "G", "T"][power]}${unit}`;
  return `${digits}${/^\w/.test(suffix) ? " " : ""}${suffix}`;
}
