//! The plots, as SVG.

mod panels;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

pub(super) use self::panels::{Figure, Panel, Style};
use super::figures::{Case, systems};
use super::printable;
use crate::metric::Metric;
use crate::scenario::{CAPACITY_SERIES, CLASS_SERIES, LATENCY_SERIES, Subject};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const WIDTH: u32 = 900;
const FONT: &str = "sans-serif";
/// From Okabe and Ito's set, which people with any colour vision can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
    RGBColor(0, 0, 0),
];
const GRID: RGBColor = RGBColor(225, 225, 225);
/// The logarithmic scale of latencies, in milliseconds, unless figures go beyond it.
const LATENCIES: std::ops::Range<f64> = 30.0..10_000.0;

pub(super) struct Plot {
    pub(super) file: &'static str,
    pub(super) about: &'static str,
    /// `None` if the results lack its points, so that an earlier drawing stays.
    pub(super) svg: Option<String>,
}

/// Every plot for which there are figures.
pub(super) fn draw_all(cases: &[Case]) -> Result<Vec<Plot>> {
    let mut plots = Vec::new();
    let opens: Vec<_> = cases.iter().filter(|case| case.scenario.name == "busy-open").collect();
    if !opens.is_empty() {
        let about = "Opening a small file while a big save uploads: 95th percentile";
        let height = 110 + 44 * opens.len() as u32;
        plots.push(draw("busy-open.svg", about, height, |area| p95_by_link(area, &opens))?);
    }
    if let Some(walk) = opens.iter().find(|case| case.link == "walk") {
        let about = "Every open of one run on walk, whose rate changes every 2 s";
        let plot = draw("busy-open-walk.svg", about, 380, |area| each_open(area, walk))?;
        plots.push(plot.if_measured(&[walk], LATENCY_SERIES));
    }
    let on_hills =
        |name| cases.iter().find(|case| (case.scenario.name, case.link) == (name, "hills"));
    if let (Some(modal), Some(modeless)) = (on_hills("modal"), on_hills("modeless")) {
        let about = "Four classes of message under the link's rate; class 1 is the most urgent";
        let plot = draw("adaptation.svg", about, 420, |area| {
            let (left, right) = legend(area, &CLASS_SERIES)?.split_horizontally(WIDTH / 2 - 16);
            classes_by_second(&left, modal).and(classes_by_second(&right, modeless))
        })?;
        plots.push(plot.if_measured(&[modal, modeless], CAPACITY_SERIES));
    }
    Ok(plots)
}

impl Plot {
    fn if_measured(self, cases: &[&Case], series: &str) -> Self {
        let has_points = |case: &&Case| {
            systems(&[case]).iter().all(|system| !case.series(system, series).is_empty())
        };
        Self { svg: self.svg.filter(|_| cases.iter().all(has_points)), ..self }
    }
}

fn draw(
    file: &'static str,
    about: &'static str,
    height: u32,
    paint: impl FnOnce(&Area) -> Result<()>,
) -> Result<Plot> {
    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        page.fill(&WHITE)?;
        paint(&page.margin(10, 6, 10, 24).titled(about, (FONT, 20))?)?;
        page.present()?;
    }
    Ok(Plot { file, about, svg: Some(svg) })
}

fn colour(index: usize) -> RGBColor {
    COLOURS[index % COLOURS.len()]
}

/// Draws a row of names in their colours, and returns the area below it.
fn legend<'a>(area: &Area<'a>, names: &[&str]) -> Result<Area<'a>> {
    let (row, below) = area.split_vertically(28);
    let width = |name: &&str| 28 + 7 * name.len().min(WIDTH as usize) as i32;
    let mut x = (area.dim_in_pixel().0 as i32 - names.iter().map(width).sum::<i32>()).max(12) / 2;
    for (index, name) in names.iter().enumerate() {
        row.draw(&Circle::new((x, 14), 5, colour(index).filled()))?;
        let style = TextStyle::from((FONT, 16)).pos(Pos::new(HPos::Left, VPos::Center));
        row.draw_text(&printable(name), &style, (x + 10, 14))?;
        x += width(name);
    }
    Ok(below)
}

fn latency_scale(values: impl Iterator<Item = f64>) -> LogCoord<f64> {
    let widen = |range: std::ops::Range<f64>, value: f64| {
        range.start.min(value / 1.5).max(0.01)..range.end.max(value * 1.5).min(1e9)
    };
    values.fold(LATENCIES, widen).log_scale().into()
}

/// A row for each link, with a dot for each system.
fn p95_by_link(area: &Area, cases: &[&Case]) -> Result<()> {
    let systems = systems(cases);
    let p95s = |system| {
        let rows = cases.iter().rev().zip(0..);
        rows.filter_map(move |(case, row)| Some((case.figure(system, Metric::P95Ms)?, row)))
    };
    let scale = latency_scale(systems.iter().flat_map(|system| p95s(system)).map(|(p95, _)| p95));
    let area = legend(area, &systems)?;
    let mut chart = ChartBuilder::on(&area)
        .x_label_area_size(42)
        .y_label_area_size(125)
        .build_cartesian_2d(scale, -1..cases.len() as i32)?;
    let link_in_row = |row: &i32| {
        let case = usize::try_from(*row).ok().and_then(|row| cases.iter().nth_back(row));
        case.map(|case| printable(case.link)).unwrap_or_default()
    };
    chart
        .configure_mesh()
        .light_line_style(GRID.mix(0.5))
        .bold_line_style(GRID)
        .y_max_light_lines(1)
        .label_style((FONT, 16))
        .x_desc("milliseconds")
        .x_label_formatter(&|value| format!("{value:.0}"))
        .y_labels(cases.len() + 2)
        .y_label_formatter(&link_in_row)
        .draw()?;
    for (index, system) in systems.iter().enumerate() {
        // Neighbours' labels go on opposite sides, so that close figures stay legible.
        let offset = if index % 2 == 0 { -13 } else { 14 };
        let style = (FONT, 14).into_font().color(&colour(index));
        let style = style.pos(Pos::new(HPos::Center, VPos::Center));
        chart.draw_series(p95s(system).map(|point| {
            EmptyElement::at(point)
                + Circle::new((0, 0), 5, colour(index).filled())
                + Text::new(format!("{:.0}", point.0), (0, offset), style.clone())
        }))?;
    }
    Ok(())
}

/// Latency over time, in each system's first run.
fn each_open(area: &Area, case: &Case) -> Result<()> {
    let systems = systems(&[case]);
    let series: Vec<_> = systems.iter().map(|system| case.series(system, LATENCY_SERIES)).collect();
    let points = || series.iter().copied().flatten();
    let end = points().map(|(time, _)| time.ceil()).fold(1.0, f64::max);
    let area = legend(area, &systems)?;
    let mut chart = ChartBuilder::on(&area)
        .x_label_area_size(42)
        .y_label_area_size(70)
        .build_cartesian_2d(0.0..end, latency_scale(points().map(|(_, latency)| *latency)))?;
    chart
        .configure_mesh()
        .light_line_style(GRID.mix(0.5))
        .bold_line_style(GRID)
        .x_max_light_lines(1)
        .label_style((FONT, 16))
        .x_desc("seconds since the upload began")
        .y_desc("milliseconds")
        .x_label_formatter(&|value| format!("{value:.0}"))
        .y_label_formatter(&|value| format!("{value:.0}"))
        .draw()?;
    for (index, points) in series.iter().enumerate() {
        let line = LineSeries::new(points.iter().copied(), colour(index).filled());
        chart.draw_series(line.point_size(3))?;
    }
    Ok(())
}

/// What each class delivered in each second of the first run, stacked under the link's rate.
fn classes_by_second(area: &Area, case: &Case) -> Result<()> {
    let system = Subject::Atp.name();
    let capacity = case.series(system, CAPACITY_SERIES);
    let peak = capacity.iter().map(|(_, rate)| *rate).fold(1.0, f64::max);
    let share = case.figure(system, Metric::LineRate).map(|share| Metric::LineRate.format(share));
    let caption = format!("{}: {} of line rate", case.scenario.name, share.unwrap_or_default());
    let mut chart = ChartBuilder::on(area)
        .caption(caption, (FONT, 18))
        .margin_right(10)
        .x_label_area_size(42)
        .y_label_area_size(62)
        .build_cartesian_2d(0.0..capacity.len().max(1) as f64, 0.0..peak * 1.1)?;
    chart
        .configure_mesh()
        .disable_mesh()
        .label_style((FONT, 16))
        .x_desc("seconds")
        .y_desc("KB/s")
        .x_label_formatter(&|value| format!("{value:.0}"))
        .y_label_formatter(&|value| format!("{value:.0}"))
        .draw()?;

    let steps = |(second, rate): (f64, f64)| [(second, rate), (second + 1.0, rate)];
    // Tallest first, so that each stack covers all of the one before but its top class.
    for top in (0..CLASS_SERIES.len()).rev() {
        let stack = capacity.iter().enumerate().map(|(index, (second, _))| {
            let classes = CLASS_SERIES[..=top].iter().map(|name| case.series(system, name));
            (*second, classes.filter_map(|points| points.get(index)).map(|(_, rate)| rate).sum())
        });
        chart.draw_series(AreaSeries::new(stack.flat_map(steps), 0.0, colour(top)))?;
    }
    let outline = capacity.iter().copied().flat_map(steps);
    chart.draw_series(LineSeries::new(outline, BLACK.stroke_width(2)))?;
    Ok(())
}
