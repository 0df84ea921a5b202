// A Supabase project's migrations build on objects that the platform made. These stand in for the most used.
import type { SourceFile } from '../files/source-file.js'
import { isSupabaseMigration } from './migration-order.js'

const STAND_INS: Record<string, string> = {
  extensions: `
    create extension if not exists "uuid-ossp" with schema extensions;
    create extension if not exists pgcrypto with schema extensions;
    alter database postgres set search_path = "$user", public, extensions;`,
  auth: `
    create table auth.users (
      id uuid primary key, aud varchar(255), role varchar(255), email varchar(255), phone text,
      encrypted_password varchar(255), email_confirmed_at timestamptz, last_sign_in_at timestamptz,
      raw_app_meta_data jsonb, raw_user_meta_data jsonb, created_at timestamptz, updated_at timestamptz,
      deleted_at timestamptz);
    create function auth.uid() returns uuid language sql stable return null::uuid;
    create function auth.role() returns text language sql stable return null::text;
    create function auth.email() returns text language sql stable return null::text;
    create function auth.jwt() returns jsonb language sql stable return null::jsonb;`,
  storage: `
    create table storage.buckets (
      id text primary key, name text not null, owner uuid, public boolean, avif_autodetection boolean,
      file_size_limit bigint, allowed_mime_types text[], created_at timestamptz, updated_at timestamptz);
    create table storage.objects (
      id uuid primary key, bucket_id text references storage.buckets, name text, owner uuid, owner_id text,
      metadata jsonb, created_at timestamptz, updated_at timestamptz);
    create function storage.foldername(name text) returns text[] language sql return null::text[];
    create function storage.filename(name text) returns text language sql return null::text;
    create function storage.extension(name text) returns text language sql return null::text;`,
}

/** Extensions of the platform's own, which `supabase db pull` names though few schemas need them. */
export const PLATFORM_EXTENSIONS = ['pg_graphql', 'pg_net', 'pgjwt', 'pgsodium', 'supabase_vault']

/** Puts the stand-ins before the first Supabase migration, but for those that the files make themselves. */
export function withSupabaseObjects(files: readonly SourceFile[]): SourceFile[] {
  const first = files.findIndex(({ path }) => isSupabaseMigration(path))
  if (first < 0) return [...files]
  const isMade = (pattern: string) =>
    files.some(({ text }) => new RegExp(String.raw`^\s*create\s+${pattern}`, 'im').test(text))
  const isOwnSchema = (name: string) =>
    isMade(String.raw`schema\s+"?${name}\b`) ||
    isMade(String.raw`table\s+(?:if\s+not\s+exists\s+)?"?${name}"?\."?(?:users|objects)\b`)
  const parts = Object.entries(STAND_INS)
    .filter(([schema]) => !isOwnSchema(schema))
    .map(([schema, sql]) => `create schema if not exists ${schema};${sql}`)
  if (!isMade(String.raw`publication\s+"?supabase_realtime\b`))
    parts.push('create publication supabase_realtime;')
  return files.toSpliced(first, 0, { path: "(pgloom's stand-ins for Supabase)", text: parts.join('\n') })
}
