let forbidden = false

/** A function of one parameter made from source, or undefined where the runtime forbids code generation. */
export function generateCode<Argument, Result>(
  parameter: string,
  source: string,
): ((argument: Argument) => Result) | undefined {
  if (forbidden) return undefined
  try {
    return new Function(parameter, source) as (argument: Argument) => Result
  } catch (error) {
    if ((error as Error).name !== 'EvalError') throw error
    forbidden = true
    return undefined
  }
}
