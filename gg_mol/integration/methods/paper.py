from gg_mol.integration.methods.splitting import PaperIMEX as PaperIMEX  # FORWARD
