//! Results: a median and a spread for each side.

use serde_json::json;

#[derive(Clone, Copy)]
pub enum Better {
    Higher,
    Lower,
}

pub struct Table {
    /// Says what was measured, and what the other side is.
    title: String,
    rows: Vec<Row>,
}

struct Row {
    case: String,
    unit: &'static str,
    better: Better,
    dbqs: Vec<f64>,
    peer: Vec<f64>,
}

fn median(samples: &[f64]) -> Option<f64> {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get(sorted.len() / 2).copied()
}

fn figure(value: f64) -> String {
    format!("{value:.*}", if value < 10.0 { 2 } else { usize::from(value < 100.0) })
}

fn with_spread(samples: &[f64]) -> String {
    let extreme = |pick| figure(samples.iter().copied().reduce(pick).unwrap());
    match median(samples) {
        Some(median) if samples.len() > 1 => format!(
            "{} ({}-{})",
            figure(median),
            extreme(f64::min as fn(_, _) -> _),
            extreme(f64::max)
        ),
        lone => lone.map(figure).unwrap_or_default(),
    }
}

impl Row {
    fn ratio(&self) -> Option<f64> {
        let (dbqs, peer) = (median(&self.dbqs)?, median(&self.peer)?);
        Some(match self.better {
            Better::Higher => dbqs / peer,
            Better::Lower => peer / dbqs,
        })
    }
}

impl Table {
    pub fn new(title: String) -> Self {
        Self { title, rows: Vec::new() }
    }

    pub fn compare(
        &mut self,
        case: &str,
        unit: &'static str,
        better: Better,
        [dbqs, peer]: [Vec<f64>; 2],
    ) {
        eprintln!("{case}: {} and {} {unit}", with_spread(&dbqs), with_spread(&peer));
        self.rows.push(Row { case: case.into(), unit, better, dbqs, peer });
    }

    /// For a figure with nothing beside it.
    pub fn note(&mut self, case: &str, unit: &'static str, dbqs: Vec<f64>) {
        eprintln!("{case}: {} {unit}", with_spread(&dbqs));
        self.rows.push(Row {
            case: case.into(),
            unit,
            better: Better::Lower,
            dbqs,
            peer: Vec::new(),
        });
    }

    pub fn print(&self, as_json: bool) {
        if as_json {
            eprintln!("{}", self.title);
            let row = |it: &Row| json!({ "case": it.case, "dbqs": median(&it.dbqs), "peer": median(&it.peer), "unit": it.unit, "ratio": it.ratio() });
            return println!("{:#}", self.rows.iter().map(row).collect::<serde_json::Value>());
        }
        println!("{}\n\n| case | unit | dbqs | peer | ratio |\n|---|---|---|---|---|", self.title);
        for row in &self.rows {
            let ratio = row.ratio().map(figure).unwrap_or_default();
            println!(
                "| {} | {} | {} | {} | {ratio} |",
                row.case,
                row.unit,
                with_spread(&row.dbqs),
                with_spread(&row.peer)
            );
        }
    }
}
