"""
Contrastive PCA beside PCA
==========================

Pale handwritten zeros and ones are laid over patches of a photograph. PCA finds the strongest
variation, which is the photograph's. Given other patches as a background, `ContrastivePCA` finds
what varies only in the target images. Neither method is told which digit an image holds.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits, load_sample_image
from sklearn.decomposition import PCA
from sklearn.feature_extraction.image import extract_patches_2d

import traceratio as tr

pixels, digits = load_digits(n_class=2, return_X_y=True)
photograph = load_sample_image("flower.jpg").mean(axis=2)[100:330, 200:430]
patches = extract_patches_2d(photograph, (8, 8), max_patches=1500, random_state=0)

X = patches.reshape(-1, 64)
is_target = np.arange(len(X)) < len(pixels)
X[is_target] += 3 * pixels

pca = PCA(n_components=2).fit(X[is_target])
contrastive = tr.ContrastivePCA(n_components=2).fit(X, is_target)
print(f"ratio of variances: {contrastive.ratio_:.1f}")

_, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for ax, model in zip(axes, [pca, contrastive], strict=True):
    tr.plot.projection(model, X[is_target], digits, ax=ax).set_title(type(model).__name__)
plt.show()

# %%
# A component has a weight for each pixel, so it can be drawn as an image. PCA's are overall
# brightness and a gradient. The contrastive ones weigh the pixels in which the digits differ.

_, axes = plt.subplots(1, 4, figsize=(9, 2.6), layout="constrained")
for model, pair in zip([pca, contrastive], axes.reshape(2, 2), strict=True):
    for index, ax in enumerate(pair):
        image = model.components_[index].reshape(8, 8)
        ax.imshow(image, cmap="RdBu", vmin=-0.35, vmax=0.35)
        ax.set(title=f"{type(model).__name__}, {index}", xticks=[], yticks=[])
plt.show()
