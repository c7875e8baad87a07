# Whatever the recipe has, which is mfcc. Change single settings as in front_end.deltas=1.
{}
