/** Three significant digits: the rest is noise. */
export const figure = (value) => value.toLocaleString('en', { maximumSignificantDigits: 3 })

/** Rounded down, so that a ratio that misses a target never reads as meeting it. */
export const times = (ratio) => `${(Math.floor(ratio * 100 + 1e-9) / 100).toFixed(2)}×`
