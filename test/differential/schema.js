// The database that every program starts from.

/** Each has a schema of its name, which `"$user"` in the search path finds. */
export const TENANTS = ['tenant_ann', 'tenant_bob']
const SCHEMAS = ['public', 'front', 'vault', ...TENANTS]

/** Roles belong to the whole server, so these may be there already. */
export const CREATE_ROLES = `do $$ begin
  create role tenants; ${TENANTS.map((name) => `create role ${name} in role tenants;`).join(' ')}
exception when duplicate_object or unique_violation then end $$`

const itemIn = (schema, type) => `
  create type ${schema}.state as enum ('open', 'shut');
  create table ${schema}.item (id int, v ${type === 'state' ? `${schema}.state` : type});
  insert into ${schema}.item (id) values (1), (2);`

/** `types` are those of `item.v` in `public` and in each tenant's schema. */
export const createSchema = (types) => `
  drop schema if exists ${SCHEMAS} cascade;
  ${SCHEMAS.map((name) => `create schema ${name} authorization ${name === 'vault' ? 'current_user' : 'tenants'};`).join(' ')}
  grant usage on schema vault to tenant_ann;
  create table vault.pay as select 900 as amount;
  grant select on vault.pay to tenants;
  create function vault.payroll() returns int language sql stable security definer
    as 'select amount from vault.pay';
  create table public.doc as select id, (array['tenant_ann', 'tenant_bob'])[id % 2 + 1] as owner
    from generate_series(1, 4) id;
  alter table public.doc enable row level security;
  create policy own on public.doc
    using (owner = coalesce(nullif(current_setting('app.tenant', true), ''), current_user));
  grant select on public.doc to tenants;

  set local role tenants;
  ${['public', ...TENANTS].map((schema, index) => itemIn(schema, types[index])).join('')}
  create view public.summary as select 1 as a;
  create function public.label(anyelement) returns text language sql immutable as $$ select 'any' $$;
  create function public.twice(n int) returns int language sql immutable as 'select n * 2';
  create procedure public.run(command text) language plpgsql as 'begin execute command; end';
  create function public.run_hidden(command text) returns void language plpgsql
    as 'begin execute command; end';
  create table public.member (email text, live bool, n int);
  create unique index on public.member (email) where live = true;
  create table public.entry (id int, note text);
  create table public.once (id int primary key, parent int references public.once deferrable initially deferred);
  create table public.pile with (autovacuum_enabled = off) as select generate_series(5, 1, -1) as id, 0 as n;
  create index on public.pile (id);
  analyze public.pile`

/** Every table's columns and rows, as text, read by a node-postgres client. */
export async function readTables(client) {
  const { rows: tables } = await client.query(
    `select format('%I.%I', nspname, relname) as name,
       (select string_agg(attname || ' ' || format_type(atttypid, atttypmod), ', ' order by attnum)
        from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped) as columns
     from pg_class c join pg_namespace n on n.oid = relnamespace
     where relkind = 'r' and nspname = any($1) order by 1`,
    [SCHEMAS],
  )
  const contents = await client.query(
    tables.map(({ name }) => `select t::text as row from ${name} t order by 1`).join(';'),
  )
  return tables.map(({ name, columns }, index) => [
    name,
    { columns, rows: contents[index].rows.map(({ row }) => row) },
  ])
}
