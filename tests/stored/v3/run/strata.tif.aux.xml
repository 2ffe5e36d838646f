<PAMDataset>
  <PAMRasterBand band="1">
    <CategoryNames>
      <Category />
      <Category>forest &lt;= 0.35</Category>
      <Category>forest &gt; 0.35 and &lt;= 0.65</Category>
      <Category>forest &gt; 0.65</Category>
    </CategoryNames>
    <GDALRasterAttributeTable tableType="thematic">
      <FieldDefn index="0">
        <Name>Value</Name>
        <Type>0</Type>
        <Usage>5</Usage>
      </FieldDefn>
      <FieldDefn index="1">
        <Name>Count</Name>
        <Type>1</Type>
        <Usage>1</Usage>
      </FieldDefn>
      <FieldDefn index="2">
        <Name>Label</Name>
        <Type>2</Type>
        <Usage>2</Usage>
      </FieldDefn>
      <FieldDefn index="3">
        <Name>Red</Name>
        <Type>0</Type>
        <Usage>6</Usage>
      </FieldDefn>
      <FieldDefn index="4">
        <Name>Green</Name>
        <Type>0</Type>
        <Usage>7</Usage>
      </FieldDefn>
      <FieldDefn index="5">
        <Name>Blue</Name>
        <Type>0</Type>
        <Usage>8</Usage>
      </FieldDefn>
      <Row index="0">
        <F>1</F>
        <F>260</F>
        <F>forest &lt;= 0.35</F>
        <F>247</F>
        <F>252</F>
        <F>185</F>
      </Row>
      <Row index="1">
        <F>2</F>
        <F>187</F>
        <F>forest &gt; 0.35 and &lt;= 0.65</F>
        <F>92</F>
        <F>184</F>
        <F>107</F>
      </Row>
      <Row index="2">
        <F>3</F>
        <F>307</F>
        <F>forest &gt; 0.65</F>
        <F>0</F>
        <F>69</F>
        <F>41</F>
      </Row>
    </GDALRasterAttributeTable>
  </PAMRasterBand>
</PAMDataset>
