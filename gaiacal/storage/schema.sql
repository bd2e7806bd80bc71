-- The bank's tables. docs/bank-format.md describes each column.
-- No table has changed since it was added, so this script also migrates an older bank.
-- A row's checksum covers its other columns, and a table's seal covers its rows.

create table if not exists seals (name text primary key, rows integer, checksum integer);

create table if not exists meta (
    id integer primary key,
    key text,
    value text,
    checksum integer
);

create table if not exists revisions (
    id integer primary key,
    created text,
    action text,
    program_version text,
    settings text,
    inputs text,
    note text,
    checksum integer
);

create table if not exists bases (
    id integer primary key,
    kind text,
    pedestal float,
    weight_reading text,
    first_x float,
    points integer,
    reference blob,
    functions blob,
    checksum integer
);

create table if not exists calibrations (
    id integer primary key,
    revision integer references revisions (id),
    telescope integer,
    ccd_row integer,
    ccd_strip integer,
    basis integer references bases (id),
    origin text,
    windows integer,
    first_time text,
    last_time text,
    first_x float,
    points integer,
    features text,
    ac_low float,
    ac_high float,
    typical_colour float,
    typical_flux float,
    band_limit float,
    chi2_floor float,
    chi2_slope float,
    saturation float,
    reference_scatter float,
    rejection_sigma float,
    information float,
    uncertainty_limit float,
    stars_by_bin text,
    rejected text,
    validation text,
    uncertainty blob,
    signal_uncertainty blob,
    shapes blob,
    checksum integer
);

create table if not exists templates (
    id integer primary key,
    calibration integer references calibrations (id),
    bin integer,
    temperature float,
    {coefficients}
    bias_uas float,
    uncertainty_uas float,
    rms_discrepancy float,
    stars integer,
    checksum integer
);
create index if not exists idx_templates_calibration on templates (calibration);

create table if not exists intervals (
    id integer primary key,
    series integer,
    telescope integer,
    ccd_row integer,
    ccd_strip integer,
    valid_from text,
    valid_to text,
    calibration integer references calibrations (id),
    added_in integer references revisions (id),
    retired_in integer references revisions (id),
    checksum integer
);
create index if not exists idx_intervals_retired_in on intervals (retired_in);

-- Its id is the calibration's.
create table if not exists effects (
    id integer primary key,
    reads text,
    noise text,
    description text,
    effect_shapes integer,
    arrays blob,
    checksum integer
);

create table if not exists effect_shapes (
    id integer primary key,
    digest text,
    shapes blob,
    checksum integer
);
create index if not exists idx_effect_shapes_digest on effect_shapes (digest);

-- Its id is the revision.
create table if not exists diagnoses (
    id integer primary key,
    findings text,
    checksum integer
);

-- Its id is that of its row in `ingested`.
create table if not exists sketches (
    id integer primary key,
    first_time text,
    last_time text,
    had text,
    smallest blob,
    checksum integer
);

-- Its id is the measurement's.
create table if not exists period_parts (
    id integer primary key,
    parts blob,
    checksum integer
);

-- Its id is the alarm's.
create table if not exists alarm_costs (
    id integer primary key,
    cost_uas float,
    checksum integer
);

create table if not exists monitored_files (
    id integer primary key,
    path text,
    last_time text,
    checksum integer
);

-- Its id is the series.
create table if not exists statistics (
    id integer primary key,
    arrays blob,
    checksum integer
);

-- Its id is the series. Statistics of formats 1 and 2 have no row here.
create table if not exists checkpoints (
    id integer primary key,
    fingerprints blob,
    had text,
    checksum integer
);

-- Its id is the calibration's.
create table if not exists stamps (
    id integer primary key,
    description text,
    arrays blob,
    checksum integer
);

-- Its id is the calibration's.
create table if not exists coverage (
    id integer primary key,
    seen text,
    checksum integer
);

create table if not exists dismissals (
    id integer primary key,
    telescope integer,
    ccd_row integer,
    ccd_strip integer,
    began text,
    cost_uas float,
    reason text,
    checksum integer
);

create table if not exists ingested (
    id integer primary key,
    purpose text,
    series integer,
    slot integer,
    windows integer,
    digest text,
    checksum integer
);
create index if not exists idx_ingested_purpose_series_slot on ingested (purpose, series, slot);

create table if not exists measurements (
    id integer primary key,
    series integer,
    telescope integer,
    ccd_row integer,
    ccd_strip integer,
    calibration integer references calibrations (id),
    period_start text,
    period_s integer,
    windows integer,
    position float,
    position_error float,
    colour_slope float,
    colour_slope_error float,
    magnitude_slope float,
    magnitude_slope_error float,
    width float,
    width_error float,
    asymmetry float,
    asymmetry_error float,
    kurtosis float,
    kurtosis_error float,
    chi2 float,
    chi2_error float,
    rejected float,
    rejected_error float,
    sums blob,
    checksum integer
);
create index if not exists idx_measurements_series on measurements (series);

create table if not exists alarms (
    id integer primary key,
    series integer,
    telescope integer,
    ccd_row integer,
    ccd_strip integer,
    period_s integer,
    measure text,
    pattern text,
    size float,
    sigma float,
    began text,
    settled text,
    detected text,
    checksum integer
);

create view if not exists current_templates as
    select i.telescope, i.ccd_row, i.ccd_strip, i.valid_from, i.valid_to, t.*
    from intervals i join templates t on t.calibration = i.calibration
    where i.retired_in is null;

insert or ignore into seals
    select name, 0, 0 from sqlite_master where type = 'table' and name != 'seals';
