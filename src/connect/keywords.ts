/** Server parameters that other clients take as options and in a URL, and that we pass on. */
export const SERVER_PARAMETERS = [
  'search_path',
  'timezone',
  'statement_timeout',
  'lock_timeout',
  'idle_in_transaction_session_timeout',
] as const

/** Every connection parameter of libpq, with its environment variable if it has one. */
const VARIABLES = {
  host: 'PGHOST',
  hostaddr: 'PGHOSTADDR',
  port: 'PGPORT',
  dbname: 'PGDATABASE',
  user: 'PGUSER',
  password: 'PGPASSWORD',
  passfile: 'PGPASSFILE',
  service: 'PGSERVICE',
  servicefile: 'PGSERVICEFILE',
  options: 'PGOPTIONS',
  application_name: 'PGAPPNAME',
  fallback_application_name: '',
  replication: '',
  connect_timeout: 'PGCONNECT_TIMEOUT',
  keepalives: '',
  keepalives_idle: '',
  target_session_attrs: 'PGTARGETSESSIONATTRS',
  load_balance_hosts: 'PGLOADBALANCEHOSTS',
  min_protocol_version: 'PGMINPROTOCOLVERSION',
  max_protocol_version: 'PGMAXPROTOCOLVERSION',
  require_auth: 'PGREQUIREAUTH',
  channel_binding: 'PGCHANNELBINDING',
  krbsrvname: 'PGKRBSRVNAME',
  scram_client_key: '',
  scram_server_key: '',
  sslmode: 'PGSSLMODE',
  sslnegotiation: 'PGSSLNEGOTIATION',
  sslrootcert: 'PGSSLROOTCERT',
  sslcert: 'PGSSLCERT',
  sslkey: 'PGSSLKEY',
  sslpassword: '',
  sslcertmode: 'PGSSLCERTMODE',
  sslcrl: 'PGSSLCRL',
  sslcrldir: 'PGSSLCRLDIR',
  sslsni: 'PGSSLSNI',
  sslkeylogfile: '',
  ssl_min_protocol_version: 'PGSSLMINPROTOCOLVERSION',
  ssl_max_protocol_version: 'PGSSLMAXPROTOCOLVERSION',
  // Demands that Node cannot meet, and that are therefore refused.
  gssencmode: 'PGGSSENCMODE',
  requirepeer: 'PGREQUIREPEER',
  // Accepted, with no effect. Text always travels as UTF-8, since JavaScript's strings are Unicode.
  client_encoding: 'PGCLIENTENCODING',
  keepalives_interval: '',
  keepalives_count: '',
  tcp_user_timeout: '',
  sslcompression: 'PGSSLCOMPRESSION',
  gsslib: 'PGGSSLIB',
  gssdelegation: 'PGGSSDELEGATION',
  oauth_issuer: '',
  oauth_client_id: '',
  oauth_client_secret: '',
  oauth_scope: '',
  oauth_ca_file: 'PGOAUTHCAFILE',
} as const

export type Keyword = keyof typeof VARIABLES | (typeof SERVER_PARAMETERS)[number]

export type KeywordValues = Map<Keyword, string>

export function isKeyword(name: string): name is Keyword {
  return Object.hasOwn(VARIABLES, name) || (SERVER_PARAMETERS as readonly string[]).includes(name)
}

/** The keywords that are options in code too. An ORM's `timezone: '+02:00'` would mean its opposite to the server. */
export const OPTION_KEYWORDS = [...Object.keys(VARIABLES), ...SERVER_PARAMETERS].filter(
  (name) => name !== 'timezone',
) as readonly Keyword[]

export function keywordVariables(): [Keyword, string][] {
  return Object.entries(VARIABLES).filter(([, variable]) => variable) as [Keyword, string][]
}
