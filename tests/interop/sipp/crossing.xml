<?xml version="1.0"?>
<scenario name="A handset that cancels as Android does: error-code 1, and a BYE that crosses the server's">
  <send retrans="500"><![CDATA[
      INVITE sip:*135%23;phone-context=home1.net@home1.net;user=dialstring SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[via_port];branch=[branch]
      Max-Forwards: 68
      From: <sip:user1_public1@home1.net>;tag=[pid]-[call_number]
      To: <sip:*135%23;phone-context=home1.net@home1.net;user=dialstring>
      Call-ID: [call_id]
      CSeq: 127 INVITE
      Record-Route: <[next_hop];lr>
      Contact: <sip:user1_public1@home1.net;gr=1>
      P-Served-User: <sip:001010123456789@ims.mnc001.mcc001.3gppnetwork.org>;sescase=orig;regstate=reg
      P-Asserted-Identity: <sip:user1_public1@home1.net>, <tel:+1-555-010-0001>
      P-Charging-Vector: icid-value=sipp[call_number];orig-ioi=home1.net
      Supported: precondition, 100rel, gruu
      Accept: application/sdp, application/vnd.3gpp.ussd+xml, multipart/mixed
      Recv-Info: g.3gpp.ussd
      Content-Type: multipart/mixed; boundary=outer
      Content-Length: [len]

      --outer
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP6 ::1
      s=-
      c=IN IP6 ::1
      t=0 0
      m=audio 0 RTP/AVP 97
      a=rtpmap:97 AMR/8000

      --outer
      Content-Type: application/vnd.3gpp.ussd+xml
      Content-Disposition: render;handling=optional

      <?xml version="1.0" encoding="UTF-8"?>
      <ussd-data>
        <language>en</language>
        <ussd-string>*135#</ussd-string>
      </ussd-data>
      --outer--
  ]]></send>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="Recv-Info: g.3gpp.ussd" search_in="msg" check_it="true" assign_to="seen"/>
      <ereg regexp="m=audio 0 " search_in="msg" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[via_port];branch=[branch]
      Max-Forwards: 68
      From: <sip:user1_public1@home1.net>;tag=[pid]-[call_number]
      To: <sip:*135%23;phone-context=home1.net@home1.net;user=dialstring>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 127 ACK
      Content-Length: 0
  ]]></send>
  <recv request="INFO">
    <action>
      <ereg regexp="Info-Package: g.3gpp.ussd" search_in="msg" check_it="true" assign_to="seen"/>
      <ereg regexp="ussd-string.Enter password" search_in="msg" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
      INFO [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[via_port];branch=[branch]
      Max-Forwards: 68
      From: <sip:user1_public1@home1.net>;tag=[pid]-[call_number]
      To: <sip:*135%23;phone-context=home1.net@home1.net;user=dialstring>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 128 INFO
      Info-Package: g.3gpp.ussd
      Content-Disposition: Info-Package
      Content-Type: application/vnd.3gpp.ussd+xml
      Content-Length: [len]

      <?xml version="1.0" encoding="UTF-8"?>
      <ussd-data>
        <error-code>1</error-code>
      </ussd-data>
  ]]></send>
  <recv response="200"/>
  <recv request="BYE">
    <action>
      <ereg regexp=".*" search_in="hdr" header="Via:" assign_to="via"/>
      <ereg regexp=".*" search_in="hdr" header="From:" assign_to="from"/>
      <ereg regexp=".*" search_in="hdr" header="To:" assign_to="to"/>
      <ereg regexp=".*" search_in="hdr" header="CSeq:" assign_to="cseq"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[via_port];branch=[branch]
      Max-Forwards: 68
      From:[$to]
      To:[$from]
      Call-ID: [call_id]
      CSeq: 129 BYE
      Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <send><![CDATA[
      SIP/2.0 200 OK
      Via:[$via]
      From:[$from]
      To:[$to]
      Call-ID: [call_id]
      CSeq:[$cseq]
      Content-Length: 0
  ]]></send>
</scenario>
