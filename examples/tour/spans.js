// An OpenTelemetry SDK that keeps its spans in memory and draws them. A real service would export them.
import { context, trace } from '@opentelemetry/api'
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks'
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base'

const NAME_WIDTH = 46
const BAR_WIDTH = 24

const exporter = new InMemorySpanExporter()
context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable())
trace.setGlobalTracerProvider(
  new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }),
)

const steps = []

/** Prints `title` and runs `work` in a span of that name, as a request handler would be. */
export function step(title, work) {
  console.log(`\n${title}`)
  return trace.getTracer('tour').startActiveSpan(title, (span) => {
    steps.push(span)
    return work().finally(() => span.end())
  })
}

const milliseconds = ([seconds, nanoseconds]) => seconds * 1e3 + nanoseconds / 1e6

/** Where `span` lies within `whole`. */
function bar(span, whole) {
  const scale = BAR_WIDTH / milliseconds(whole.duration)
  const length = Math.min(BAR_WIDTH, Math.max(1, Math.round(milliseconds(span.duration) * scale)))
  const offset = Math.round((milliseconds(span.startTime) - milliseconds(whole.startTime)) * scale)
  return ('·'.repeat(Math.min(BAR_WIDTH - length, Math.max(0, offset))) + '█'.repeat(length)).padEnd(
    BAR_WIDTH,
    '·',
  )
}

function printTree(span, whole, branch, indent) {
  const time = milliseconds(span.duration).toFixed(1).padStart(5)
  console.log(`${(branch + span.name).padEnd(NAME_WIDTH)} ${bar(span, whole)} ${time} ms`)
  const children = exporter
    .getFinishedSpans()
    .filter((child) => child.parentSpanContext?.spanId === span.spanContext().spanId)
  for (const child of children) {
    const [fork, trunk] = child === children.at(-1) ? ['└─ ', '   '] : ['├─ ', '│  ']
    printTree(child, whole, indent + fork, indent + trunk)
  }
}

export function printSpans() {
  console.log('\nThe spans of each step\n')
  for (const span of steps) printTree(span, span, '', '')
}
