name: watermark
_target_: ppoison.defenses.Watermark
eps: 1.5 # δ
labels: false # true: serve the top label only
features: auto # victim, pixels, or a backbone's name; auto: the victim's, if it shows them
dimensions: 200
window: null # how far a class may trail in probability and still win; null: set from training images; 1: any
unfamiliar: 0.01 # the share of honest images that may count as unfamiliar, and get a wrong label; 0: none
strengths: [0.5, 1, 1.5, 2, 3]
