"""The modes, pace and colours of all pictures."""

RENDER_MODES = ["rgb_array", "human", "ansi"]
RENDER_FPS = 2
# Two of Okabe and Ito's colours, which stay distinct under colour blindness.
RB_COLOUR = "#0072B2"
EB_COLOUR = "#D55E00"
