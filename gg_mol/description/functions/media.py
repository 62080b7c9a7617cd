from gg_mol.description.functions.shapes import RandomField as RandomField  # FORWARD
from gg_mol.description.functions.shapes import Raster as Raster  # FORWARD
from gg_mol.description.functions.shapes import check_pixel_count as check_pixel_count  # FORWARD
