//! Small charts side by side, as the paper's figures are.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Area, FONT, GRID, Plot, colour, draw, legend};

const ROW_HEIGHT: u32 = 240;
/// For the title and the legend.
const HEAD_HEIGHT: u32 = 70;
/// Of the room that a bar has.
const BAR_WIDTH: f64 = 0.7;

pub(in crate::report) struct Figure {
    pub(in crate::report) file: &'static str,
    pub(in crate::report) about: &'static str,
    pub(in crate::report) style: Style,
    pub(in crate::report) columns: usize,
    /// A name for each series.
    pub(in crate::report) legend: Vec<String>,
    /// A name for each place along the horizontal axis, in at most two lines.
    pub(in crate::report) places: Vec<String>,
    pub(in crate::report) places_are: &'static str,
    pub(in crate::report) panels: Vec<Panel>,
}

#[derive(Clone, Copy)]
pub(in crate::report) enum Style {
    Lines,
    StackedBars,
}

pub(in crate::report) struct Panel {
    pub(in crate::report) title: String,
    /// Each has a value, if one was measured, for each place.
    pub(in crate::report) series: Vec<Vec<Option<f64>>>,
}

impl Figure {
    /// `None` if nothing in it was measured.
    pub(in crate::report) fn draw(&self) -> Result<Option<Plot>> {
        if self.panels.iter().flat_map(|panel| &panel.series).flatten().all(Option::is_none) {
            return Ok(None);
        }
        let rows = self.panels.len().div_ceil(self.columns);
        let plot = draw(self.file, self.about, HEAD_HEIGHT + ROW_HEIGHT * rows as u32, |area| {
            let names: Vec<_> = self.legend.iter().map(String::as_str).collect();
            let areas = legend(area, &names)?.split_evenly((rows, self.columns));
            areas.iter().zip(&self.panels).try_for_each(|(area, panel)| self.paint(area, panel))
        });
        plot.map(Some)
    }

    fn paint(&self, area: &Area, panel: &Panel) -> Result<()> {
        let marks = self.marks(panel);
        let peak = marks.iter().flatten().map(|mark| mark.top).fold(0.0, f64::max);
        let peak = if peak > 0.0 { peak * 1.08 } else { 1.0 };
        let mut chart = ChartBuilder::on(area)
            .caption(&panel.title, (FONT, 17))
            .margin(4)
            .x_label_area_size(38)
            .y_label_area_size(40)
            .build_cartesian_2d(-0.5..self.places.len() as f64 - 0.5, 0.0..peak)?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .x_labels(0)
            .y_labels(6)
            .y_max_light_lines(0)
            .bold_line_style(GRID)
            .label_style((FONT, 15))
            .x_desc(self.places_are)
            .y_label_formatter(&|value| ((value * 1e3).round() / 1e3).to_string())
            .draw()?;
        let style = TextStyle::from((FONT, 14)).pos(Pos::new(HPos::Center, VPos::Top));
        for (place, name) in (0..).zip(&self.places) {
            chart.draw_series((0..).zip(name.lines()).map(|(line, text)| {
                EmptyElement::at((f64::from(place), 0.0))
                    + Text::new(text.to_owned(), (0, 6 + 14 * line), style.clone())
            }))?;
        }

        // The first series goes on top, where lines coincide.
        for (index, marks) in marks.iter().enumerate().rev() {
            let colour = colour(index).filled();
            match self.style {
                Style::Lines => {
                    let points = marks.iter().map(|mark| (mark.place, mark.top));
                    chart.draw_series(
                        LineSeries::new(points, colour.stroke_width(2)).point_size(3),
                    )?
                }
                Style::StackedBars => chart.draw_series(marks.iter().map(|mark| {
                    let (left, right) =
                        (mark.place - BAR_WIDTH / 2.0, mark.place + BAR_WIDTH / 2.0);
                    Rectangle::new([(left, mark.bottom), (right, mark.top)], colour)
                }))?,
            };
        }
        Ok(())
    }

    fn marks(&self, panel: &Panel) -> Vec<Vec<Mark>> {
        let mark = |index: usize, place: usize| {
            let below = match self.style {
                Style::Lines => &[],
                Style::StackedBars => &panel.series[..index],
            };
            let bottom = below.iter().filter_map(|series| series[place]).sum();
            Some(Mark { place: place as f64, bottom, top: bottom + panel.series[index][place]? })
        };
        let marks = |index| (0..self.places.len()).filter_map(|place| mark(index, place)).collect();
        (0..panel.series.len()).map(marks).collect()
    }
}

struct Mark {
    place: f64,
    bottom: f64,
    top: f64,
}
