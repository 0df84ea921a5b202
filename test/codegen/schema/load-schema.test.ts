import { expect, test } from 'vitest'
import { testDatabase } from '../../support/database.js'
import { project } from '../project.js'

const { url, name, admin } = await testDatabase()
const role = (suffix) => `${name}_${suffix}`
const roles = async () =>
  (await admin('select rolname from pg_roles where starts_with(rolname, $1) order by 1', [name])).map(
    ({ rolname }) => rolname,
  )
const rowOf = (module, type) =>
  module
    .match(new RegExp(`interface ${type} \\{\\n(.*?)\\n\\}`, 's'))[1]
    .split(/\n */)
    .join('; ')
    .trim()

test('a schema loads whatever roles it names, and leaves the server’s roles and databases as they were', async () => {
  await admin(`create role ${role('real')} connection limit 3`)
  const app = project({
    'schema.sql': `
      create role ${role('app')};
      create user ${role('real')};
      alter role ${role('real')} connection limit 9;
      alter database ${name} set search_path = shop, public;
      create schema shop authorization ${role('author')};
      set role ${role('app')};
      create table shop.account (id int primary key, owner text not null);
      alter table shop.account rename owner to holder;
      alter table shop.account owner to ${role('absent')};
      grant select on shop.account to ${role('absent')};
      alter default privileges for role ${role('absent')} grant select on tables to public;
      create function share() returns void language sql as 'grant usage on schema shop to ${role('late')}';
      select share();
      begin;
      alter table shop.account add note text, owner to ${role('second')};
      create policy own on shop.account to ${role('app')}, "${role('Odd "" name')}" using (true);
      commit;`,
    'q.sql': '-- name: accounts :many\nselect * from account',
  })
  expect(await app.gen('--url', url, '--schema', '~/schema.sql', '~/q.sql')).toMatchObject({
    code: 0,
    error: '',
  })
  expect(rowOf(app.read('q.sql.ts'), 'AccountsRow')).toBe('id: number; holder: string; note: string | null')
  expect(await roles()).toEqual([role('real')])
  const settings = `select rolconnlimit, (select count(*)::int from pg_db_role_setting s join pg_database d
    on d.oid = s.setdatabase where datname = $2) as settings from pg_roles where rolname = $1`
  expect(await admin(settings, [role('real'), name])).toEqual([{ rolconnlimit: 3, settings: 0 }])
  await admin(`drop role ${role('real')}`)
})

test('without CREATEROLE, owners and grants still load, and a role that is needed is explained', async () => {
  await admin(`create role ${role('dev')} login createdb password 'pw'`)
  const app = project({
    'schema.sql': `create table t (); alter table t owner to postgres; grant all on t to ${role('x')};
create policy p on t to ${role('x')}`,
    'q.sql': '-- name: q :one\nselect 1',
  })
  const asDeveloper = url.replace(/\/\/.*@/, `//${role('dev')}:pw@`)
  const { error } = await app.gen('--url', asDeveloper, '--schema', '~/schema.sql', '~/q.sql')
  await admin(`drop role ${role('dev')}`)
  expect(error).toMatch(/schema.sql:2:1: error: role ".*_x" does not exist.*hint: .*CREATEROLE/s)
})

test('a Supabase project loads on a plain server, as does a file with both tables and queries', async () => {
  const app = project({
    'supabase/migrations/20240101000000_profiles.sql': `
      create extension if not exists "pg_graphql" with schema "graphql";
      create table profile (id uuid primary key references auth.users, token uuid default uuid_generate_v4());
      alter table profile enable row level security;
      create policy own on profile using (auth.uid() = id and auth.jwt() ->> 'role' = auth.role());
      insert into storage.buckets (id, name, public) values ('avatars', 'avatars', true);
      create policy own on storage.objects using ((storage.foldername(name))[1] = auth.uid()::text);
      alter publication supabase_realtime add table profile;`,
    'supabase/migrations/20240102000000_lock.sql': `
      /* @name notes */ do $$ begin create type level as enum ('low'); end $$;
      lock table profile; create temp table staging (l level) on commit drop; insert into staging values ('low');
      create schema app; set local search_path = app; create table note (body text not null);`,
    'both.sql': `
create table tag (label text not null);
-- name: Me :one
select profile.id, email, body from profile join auth.users using (id), app.note where id = auth.uid();
-- name: ClearTags :exec
drop table tag;
--
-- Name: pin; Type: TABLE; Schema: public
--
create table pin (at date not null);
-- name: Tags :many
select label from tag, pin where at = $1`,
  })
  const schema = ['--schema', '~/supabase/migrations', '--schema', '~/both.sql']
  expect(await app.gen('--url', url, ...schema, '~')).toEqual({
    code: 0,
    out: 'wrote ~/both.sql.ts\n',
    error: '',
  })
  expect(rowOf(app.read('both.sql.ts'), 'MeRow')).toBe('id: string; email: string | null; body: string')
  expect(rowOf(app.read('both.sql.ts'), 'TagsRow')).toBe('label: string')
})
