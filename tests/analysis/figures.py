"""Which of a figure's labels run into each other, or off its edge."""

from itertools import combinations

from matplotlib.transforms import Bbox


def labels(figure):
    """The texts that are drawn."""
    every_axes = [each for axes in figure.axes for each in (axes, *axes.child_axes)]
    texts = list(figure.texts)
    for axes in every_axes:
        texts += axes.texts
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
            ticks = [t for t in ticks if t.get_loc() is not None and low <= t.get_loc() <= high]
            texts += [label for tick in ticks for label in (tick.label1, tick.label2)]
            texts += [axis.label, axis.get_offset_text()]
    for legend in filter(None, (*figure.legends, *(axes.get_legend() for axes in every_axes))):
        texts += legend.get_texts()
    return [text for text in texts if text.get_visible() and text.get_text()]


def collisions(figure):
    figure.draw_without_rendering()
    boxes = [(text.get_text(), text.get_window_extent().padded(-0.5)) for text in labels(figure)]
    cut_off = [
        (text, "the edge")
        for text, box in boxes
        if Bbox.union([box, figure.bbox]).bounds != figure.bbox.bounds
    ]
    return cut_off + [(a, b) for (a, one), (b, two) in combinations(boxes, 2) if one.overlaps(two)]
