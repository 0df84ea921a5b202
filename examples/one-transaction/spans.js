// An OpenTelemetry SDK that keeps its spans in memory and prints them. A real service would export them.
import { context, trace } from '@opentelemetry/api'
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks'
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base'

const exporter = new InMemorySpanExporter()
context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable())
trace.setGlobalTracerProvider(
  new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }),
)

/** Runs `work` in a span, as a request handler would be, and prints that span's tree. */
export function printTrace(name, work) {
  return trace.getTracer('example').startActiveSpan(name, async (span) => {
    await work().finally(() => span.end())
    printTree(span, '', '')
  })
}

function printTree(span, branch, indent) {
  console.log(branch + span.name)
  const { spanId } = span.spanContext()
  const children = exporter.getFinishedSpans().filter((child) => child.parentSpanContext?.spanId === spanId)
  for (const child of children) {
    const [fork, trunk] = child === children.at(-1) ? ['└─ ', '   '] : ['├─ ', '│  ']
    printTree(child, indent + fork, indent + trunk)
  }
}
