<qgis version="3.22" styleCategories="Symbology">
  <pipe>
    <rasterrenderer type="paletted" band="1" opacity="1" alphaBand="-1">
      <colorPalette>
        <paletteEntry value="1" label="forest &lt;= 0.35" color="#f7fcb9" alpha="255" />
        <paletteEntry value="2" label="forest &gt; 0.35 and &lt;= 0.65" color="#5cb86b" alpha="255" />
        <paletteEntry value="3" label="forest &gt; 0.65" color="#004529" alpha="255" />
      </colorPalette>
    </rasterrenderer>
  </pipe>
</qgis>
