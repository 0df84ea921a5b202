import { context, trace } from '@opentelemetry/api'
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks'
import { BasicTracerProvider, BatchSpanProcessor } from '@opentelemetry/sdk-trace-base'

/** Registers the SDK with an exporter that discards. Gives a function that counts the queries' spans. */
export function startTracing() {
  let querySpans = 0
  const nothing = async () => {}
  const exporter = { export: (_, done) => done({ code: 0 }), shutdown: nothing }
  const counter = {
    onStart() {},
    onEnd(span) {
      if (span.attributes['db.query.text'] ?? span.attributes['db.statement']) querySpans++
    },
    forceFlush: nothing,
    shutdown: nothing,
  }
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable())
  trace.setGlobalTracerProvider(
    new BasicTracerProvider({ spanProcessors: [counter, new BatchSpanProcessor(exporter)] }),
  )
  return () => querySpans
}
