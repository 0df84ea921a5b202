export { type OtelTracerOptions, otelTracer } from './otel-tracer.js'
