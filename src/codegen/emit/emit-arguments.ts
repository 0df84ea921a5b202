import type { TypedParameter, TypedQuery } from '../inference/typed-query.js'
import { declaredNames } from '../queries/query-names.js'
import { block, propertyAccess, propertyName } from './code-text.js'
import type { ShapeText } from './shape-text.js'
import type { SharedDeclarations } from './shared-declarations.js'

/** The declaration of what a query's function takes. */
export function argumentsType({ name, named, parameters }: TypedQuery, shapes: ShapeText): string[] {
  const { args } = declaredNames(name)
  const member = (key: string, parameter: TypedParameter) => {
    const { shape, presence, flattened } = parameter
    const type =
      flattened && shape.kind === 'array'
        ? `readonly (${shapes.argumentType({ ...parameter, shape: shape.element })} | null)[]`
        : shapes.argumentType(parameter)
    if (presence === 'optional') return `${propertyName(key)}?: ${type} | null | undefined`
    return `${propertyName(key)}: ${type}${presence === 'nullable' ? ' | null' : ''}`
  }
  if (!named) {
    return block(
      `export type ${args} = readonly [`,
      parameters.map((each) => `${member(each.name, each)},`),
      ']',
    )
  }
  const members = [...new Set(parameters.map((each) => each.name))].flatMap((key) => {
    const parts = parameters.filter((each) => each.name === key)
    const { form } = parts[0]!
    if (form === 'value' || form === 'list') return member(key, parts[0]!)
    const fields = parts.map((part) => member(part.field!, part))
    if (form === 'object') return block(`${propertyName(key)}: {`, fields, '}')
    return block(`${propertyName(key)}: readonly {`, fields, '}[]')
  })
  return block(`export interface ${args} {`, members, '}')
}

/** For each of the statement's parameters, the expression that takes its value from `args`. */
export function argumentValues({ named, parameters }: TypedQuery, shared: SharedDeclarations): string[] {
  if (!named) return parameters.map((_, index) => `args[${index}]`)
  const values = parameters.map(({ name, form, field = '', presence, flattened, shape }) => {
    const argument = propertyAccess('args', name)
    const orNull = presence === 'optional' ? ' ?? null' : ''
    if (form === 'object') return propertyAccess(argument, field) + orNull
    if (form !== 'rows') return argument + orNull
    const value = propertyAccess('row', field)
    const isJson = (flattened && shape.kind === 'array' ? shape.element : shape).kind === 'json'
    const values = flattened
      ? `${argument}.flatMap((row) => ${value}${orNull && ' ?? []'})`
      : `${argument}.map((row) => ${value}${orNull})`
    return isJson ? `${values}.map(${shared.use('$element')})` : values
  })
  const lengths = parameters
    .filter(({ flattened }) => flattened)
    .map(({ name, field = '', presence }) => {
      const length = presence === 'optional' ? '?.length ?? null' : '.length'
      return `${propertyAccess('args', name)}.map((row) => ${propertyAccess('row', field)}${length})`
    })
  return [...values, ...lengths]
}
