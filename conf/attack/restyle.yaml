defaults: [base, _self_]

name: restyle
_target_: ppoison.attacks.Restyle
style: soft # grainy, or none
sure: 0.6 # of the images that it takes for a class, it asks among this share, the surest
padding: 8 # the most near copies of its plainest images that it sends for each new one
