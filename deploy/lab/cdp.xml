<?xml version="1.0"?>
<!-- Configures the S-CSCF's end of the Cx interface. The S-CSCF only makes outgoing connections.
     The HSS is named by its IP address, so that no DNS is needed. -->
<DiameterPeer FQDN="scscf.ims.example.org" Realm="ims.example.org" Vendor_Id="10415" Product_Name="lab-scscf"
  AcceptUnknownPeers="0" DropUnknownOnDisconnect="1" Tc="3" Workers="1" QueueLength="16"
  ConnectTimeout="2" TransactionTimeout="3" SessionsHashSize="16">
  <Peer FQDN="@HSS@" Realm="ims.example.org" port="3868" src_addr="@OWN@"/>
  <Auth id="16777216" vendor="10415"/>
  <SupportedVendor vendor="10415"/>
  <DefaultRoute FQDN="@HSS@" metric="1"/>
</DiameterPeer>
