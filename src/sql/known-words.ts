const words = (list: string): ReadonlySet<string> => new Set(list.trim().split(/\s+/))

/** Keywords that the grammar never takes as a function's name, so a parenthesis after one is syntax. */
export const syntaxWords = words(`
  all analyse analyze and any array as asc asymmetric both case cast check collate column constraint create
  current_date current_time current_timestamp default deferrable desc distinct do else end except false
  fetch for foreign from grant group having in initially intersect into lateral leading limit localtime
  localtimestamp not null offset on only or order placing primary references returning select some
  symmetric table then to trailing true union unique using variadic when where window with

  between bit char character coalesce dec decimal exists extract float greatest grouping interval least
  nchar normalize nullif numeric overlay position row substring time timestamp treat trim values varchar
  xmlattributes xmlconcat xmlelement xmlexists xmlforest xmlnamespaces xmlparse xmlpi xmlroot xmlserialize
  xmltable
`)

/** Built-in functions that take no row or advisory lock, and neither read nor change what a session has done. */
export const safeFunctions = words(`
  any_value array_agg avg bit_and bit_or bit_xor bool_and bool_or corr count covar_pop covar_samp every max
  min mode percentile_cont percentile_disc range_agg range_intersect_agg regr_avgx regr_avgy regr_count
  regr_intercept regr_r2 regr_slope regr_sxx regr_sxy regr_syy stddev stddev_pop stddev_samp string_agg sum
  var_pop var_samp variance xmlagg cube rollup

  cume_dist dense_rank first_value lag last_value lead nth_value ntile percent_rank rank row_number

  abs acos acosd acosh asin asind asinh atan atan2 atan2d atand atanh cbrt ceil ceiling cos cosd cosh cot
  cotd degrees div exp factorial floor gcd lcm ln log log10 min_scale mod pi pow power radians round scale
  sign sin sind sinh sqrt tan tand tanh trim_scale trunc width_bucket num_nonnulls num_nulls

  ascii bit_count bit_length btrim casefold char_length character_length chr concat concat_ws convert
  convert_from convert_to crc32 crc32c decode encode format get_bit get_byte initcap left length lower lpad
  ltrim md5 octet_length parse_ident quote_ident quote_literal quote_nullable regexp_count regexp_instr
  regexp_like regexp_match regexp_matches regexp_replace regexp_split_to_array regexp_split_to_table
  regexp_substr repeat replace reverse right rpad rtrim set_bit set_byte sha224 sha256 sha384 sha512
  split_part starts_with string_to_array string_to_table strpos substr to_ascii to_bin to_char to_hex
  to_number to_oct translate unistr upper

  age clock_timestamp date_add date_bin date_part date_subtract date_trunc isfinite justify_days
  justify_hours justify_interval make_date make_interval make_time make_timestamp make_timestamptz now
  statement_timestamp timezone to_date to_timestamp transaction_timestamp

  array_append array_cat array_dims array_fill array_length array_lower array_ndims array_position
  array_positions array_prepend array_remove array_replace array_reverse array_sort array_to_string
  array_upper cardinality generate_series generate_subscripts trim_array unnest

  array_to_json row_to_json to_json to_jsonb json_agg json_agg_strict json_array json_array_elements
  json_array_elements_text json_array_length json_arrayagg json_build_array json_build_object json_each
  json_each_text json_exists json_extract_path json_extract_path_text json_object json_object_agg
  json_object_keys json_objectagg json_populate_record json_populate_recordset json_query json_scalar
  json_serialize json_strip_nulls json_table json_to_record json_to_recordset json_typeof json_value
  jsonb_agg jsonb_agg_strict jsonb_array_elements jsonb_array_elements_text jsonb_array_length
  jsonb_build_array jsonb_build_object jsonb_each jsonb_each_text jsonb_exists jsonb_exists_all
  jsonb_exists_any jsonb_extract_path jsonb_extract_path_text jsonb_insert jsonb_object jsonb_object_agg
  jsonb_object_keys jsonb_path_exists jsonb_path_match jsonb_path_query jsonb_path_query_array
  jsonb_path_query_first jsonb_populate_record jsonb_populate_recordset jsonb_pretty jsonb_set
  jsonb_set_lax jsonb_strip_nulls jsonb_to_record jsonb_to_recordset jsonb_typeof

  daterange int4range int8range numrange tsrange tstzrange datemultirange int4multirange int8multirange
  multirange nummultirange tsmultirange tstzmultirange isempty lower_inc lower_inf range_merge upper_inc
  upper_inf enum_first enum_last enum_range

  array_to_tsvector numnode phraseto_tsquery plainto_tsquery setweight strip to_tsquery to_tsvector
  ts_headline ts_rank ts_rank_cd tsvector_to_array websearch_to_tsquery

  abbrev broadcast family host hostmask masklen netmask network set_masklen area box center circle
  diameter height line lseg npoints path point polygon radius width xpath xpath_exists

  bool date float4 float8 int2 int4 int8 json text timestamptz timetz varbit
  gen_random_uuid uuid_extract_timestamp uuid_extract_version uuidv4 uuidv7
  format_type pg_column_size pg_size_pretty pg_typeof version merge_action
`)

/** Keywords that read the session's state without parentheses. */
export const sessionKeywords = words('current_role current_schema current_user session_user user')
