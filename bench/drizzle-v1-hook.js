// A module hook that makes the name `drizzle-orm` mean Drizzle 1.0, which is installed under an alias.
export const resolve = (specifier, context, next) =>
  next(specifier.replace(/^drizzle-orm(?=$|\/)/, 'drizzle-orm-v1'), context)
