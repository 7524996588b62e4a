//! SVG plots. A logarithmic axis is a linear one over exponents, with labels that undo them.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use super::{ClientCurve, Series, duration, si};

/// Okabe and Ito's colours and a grey, which stay distinct under colour blindness.
const COLOURS: [RGBColor; 9] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(153, 153, 153),
    RGBColor(240, 228, 66),
];

type Line = (String, Vec<(f64, f64)>);

struct Axis {
    name: &'static str,
    label: fn(&f64) -> String,
    is_logarithmic: bool,
}

const RATE: Axis =
    Axis { name: "operations a second", label: |&rate| si(rate), is_logarithmic: false };

pub(super) fn latency(path: &Path, all: &[Series]) -> Result<()> {
    if all.iter().all(|series| series.latency().is_empty()) {
        return Ok(());
    }
    let line = |series: &Series| {
        let latency = series.latency();
        // A percentile that less than one sample lies beyond would only repeat the maximum.
        let most_nines = (latency.len().max(10) as f64).log10();
        let nines = (1..).map(|step| f64::from(step) / 20.0).take_while(|&at| at <= most_nines);
        let nanos = |nines: f64| latency.value_at_quantile(1.0 - 0.1f64.powf(nines)).max(1) as f64;
        (series.label(), nines.map(|nines| (nines, nanos(nines).log10())).collect())
    };
    let percentile = |&nines: &f64| {
        format!("{:.*}%", (nines as usize).saturating_sub(2), 100.0 - 100.0 * 0.1f64.powf(nines))
    };
    let x = Axis { name: "percentile", label: percentile, is_logarithmic: true };
    let y = Axis { name: "latency", label: |&at| duration(10f64.powf(at)), is_logarithmic: true };
    draw(path, &all[0].title, x, y, all.iter().map(line).collect())
}

pub(super) fn timeline(path: &Path, all: &[Series]) -> Result<()> {
    let line = |series: &Series| (series.label(), series.typical().timeline());
    let x = Axis { name: "seconds", label: |&at| si(at), is_logarithmic: false };
    // A closed-loop control has a rate of its own, which would only flatten the engines' lines.
    let shown = all.iter().filter(|series| !series.is_control || series.plan.rate.is_some());
    draw(path, &all[0].title, x, RATE, shown.map(line).collect())
}

pub(super) fn client_curves(path: &Path, curves: &[ClientCurve]) -> Result<()> {
    let line = |curve: &ClientCurve| {
        let points = curve.points.iter().map(|&(clients, rate)| ((clients as f64).log2(), rate));
        (curve.engine.to_owned(), points.collect())
    };
    let x =
        Axis { name: "tasks in flight", label: |at| at.exp2().to_string(), is_logarithmic: true };
    draw(path, &curves[0].title, x, RATE, curves.iter().map(line).collect())
}

fn draw(path: &Path, title: &str, x: Axis, y: Axis, lines: Vec<Line>) -> Result<()> {
    let points = || lines.iter().flat_map(|(_, points)| points);
    let right = points().map(|point| point.0).fold(0.1, f64::max);
    let top = points().map(|point| point.1).fold(1.0, f64::max);
    let bottom = points().map(|point| point.1).fold(top, f64::min);
    let xs = 0.0..if x.is_logarithmic { right.ceil() } else { right };
    let ys = if y.is_logarithmic { bottom.floor()..top.floor() + 1.0 } else { 0.0..top * 1.1 };
    // One label for each unit puts the labels of a logarithmic axis on whole exponents.
    let labels = |axis: &Axis, span: f64| if axis.is_logarithmic { span as usize + 1 } else { 10 };
    let x_labels = labels(&x, xs.end);
    let y_labels = labels(&y, ys.end - ys.start);

    let canvas = SVGBackend::new(path, (1120, 480)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let (plot, legend) = canvas.split_horizontally(750);
    let mut chart = ChartBuilder::on(&plot)
        .caption(title, ("sans-serif", 22))
        .margin(16)
        .margin_right(32)
        .x_label_area_size(44)
        .y_label_area_size(76)
        .build_cartesian_2d(xs, ys)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(("sans-serif", 15))
        .x_desc(x.name)
        .y_desc(y.name)
        .x_labels(x_labels)
        .y_labels(y_labels)
        .x_label_formatter(&x.label)
        .y_label_formatter(&y.label)
        .draw()?;
    for (((label, points), colour), row) in lines.into_iter().zip(COLOURS.iter().cycle()).zip(0..) {
        let style = colour.stroke_width(2);
        let height = 60 + 22 * row;
        chart.draw_series(LineSeries::new(points, style))?;
        legend.draw(&PathElement::new([(0, height + 5), (20, height + 5)], style))?;
        legend.draw(&Text::new(label, (26, height), ("sans-serif", 15)))?;
    }
    Ok(canvas.present()?)
}
